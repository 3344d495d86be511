package flatlfs

const (
	goldenRatio = 0x9e3779b97f4a7c15
	indexShards = 256
)

// index finds a block's entry by its ID. It is a hash table with linear
// probing that stores only entry numbers, 5 to 7.5 bytes a block, where a Go
// map would take 20 or more. It is sharded so that growing never takes long.
type index struct {
	table  *table
	shards [indexShards]shard
	count  int64
}

type shard struct {
	cells []entryNo // entry number + 1; 0 is empty
	count int
}

func hash(id BlockID) uint64 {
	h := uint64(id) * goldenRatio
	return (h ^ h>>32) * goldenRatio
}

func (x *index) shard(id BlockID) *shard { return &x.shards[hash(id)>>56] }

func (s *shard) home(id BlockID) int {
	return int(uint64(uint32(hash(id)>>24)) * uint64(len(s.cells)) >> 32)
}

func (s *shard) after(i int) int {
	if i+1 == len(s.cells) {
		return 0
	}
	return i + 1
}

func (x *index) idOf(cell entryNo) BlockID { return x.table.get(cell - 1).id() }

// probe returns the cell that holds id, or else the empty one where it belongs.
func (x *index) probe(s *shard, id BlockID) int {
	i := s.home(id)
	for s.cells[i] != 0 && x.idOf(s.cells[i]) != id {
		i = s.after(i)
	}
	return i
}

// find returns the zero entry if there is no such block.
func (x *index) find(id BlockID) (entryNo, entry) {
	s := x.shard(id)
	if s.count == 0 {
		return 0, entry{}
	}
	cell := s.cells[x.probe(s, id)]
	if cell == 0 {
		return 0, entry{}
	}
	return cell - 1, x.table.get(cell - 1)
}

// insert adds an ID that is not in the index.
func (x *index) insert(id BlockID, no entryNo) {
	s := x.shard(id)
	if (s.count+1)*5 > len(s.cells)*4 {
		old := s.cells
		s.cells = make([]entryNo, max(8, len(old)*3/2))
		for _, cell := range old {
			if cell != 0 {
				s.cells[x.probe(s, x.idOf(cell))] = cell
			}
		}
	}
	s.cells[x.probe(s, id)] = no + 1
	s.count++
	x.count++
}

// remove drops an ID whose entry is still in the table. It shifts later cells
// back over the gap, so no tombstones pile up.
func (x *index) remove(id BlockID) {
	s := x.shard(id)
	gap, n := x.probe(s, id), len(s.cells)
	for i := s.after(gap); s.cells[i] != 0; i = s.after(i) {
		if home := s.home(x.idOf(s.cells[i])); (i-home+n)%n >= (i-gap+n)%n {
			s.cells[gap], gap = s.cells[i], i
		}
	}
	s.cells[gap] = 0
	s.count--
	x.count--
}
