package script

import (
	"cmp"
	"maps"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Server is a chunkserver with one disk.
type Server struct {
	Name, Address string
	Disk          ident.Disk
	Blocks        map[ident.Block]bool
	// Mark is how far the disk has seen the cluster's counter come.
	Mark uint64

	running bool
	failure string
}

// List returns the blocks on the disk, in order.
func (s *Server) List() []ident.Block { return slices.Sorted(maps.Keys(s.Blocks)) }

// Server returns the one with that name.
func (w *World) Server(name string) *Server {
	if w.servers[name] == nil {
		w.t.Fatalf("no server %q has been started", name)
	}
	return w.servers[name]
}

// ServerAt returns the one that has that address.
func (w *World) ServerAt(address string) *Server {
	for _, s := range w.servers {
		if s.Address == address {
			return s
		}
	}
	w.t.Fatalf("no server is at %q", address)
	return nil
}

// Owner returns the server that the log has for a disk.
func (w *World) Owner(disk ident.Disk) *Server {
	row, _ := w.State.Disk(disk)
	return w.Server(row.Server)
}

func (w *World) eachServer(do func(*Server)) func(Line) {
	return func(l Line) {
		for _, name := range l.Words {
			do(w.Server(name))
		}
	}
}

// start restarts a server that has run before. A new one gets an empty disk, with the first letter of its name.
func (w *World) start(l Line) {
	for _, name := range l.Words {
		s := w.servers[name]
		if s == nil || l.Value("disk") != "" {
			s = &Server{Name: name, Disk: DiskID(cmp.Or(l.Value("disk"), name)), Blocks: map[ident.Block]bool{}}
			w.servers[name] = s
		}
		if original := l.Value("copy-of"); original != "" {
			s.Disk, s.Blocks = w.Server(original).Disk, maps.Clone(w.Server(original).Blocks)
		}
		s.Address, s.running = cmp.Or(l.Value("address"), s.Address, name+":1"), true
		w.heartbeat(s, true)
	}
}

func (w *World) heartbeat(s *Server, starting bool) {
	const capacity = 1 << 30
	report := &wire.DiskReport{
		Disk: uint64(s.Disk), Device: "/dev/" + s.Name, Failure: s.failure, Mark: s.Mark,
		CapacityBytes: capacity, Blocks: int64(len(s.Blocks)),
	}
	for block := range s.Blocks {
		report.NewestBlock = max(report.NewestBlock, uint64(block))
	}
	effects := w.Disks.Heartbeat(&wire.HeartbeatRequest{
		Address: s.Address, Name: s.Name, Starting: starting, Disks: []*wire.DiskReport{report},
	})
	if w.OnHeartbeat != nil {
		w.OnHeartbeat(s, effects)
	}
}

func (w *World) lose(l Line) {
	for _, name := range l.List("on") {
		for _, file := range l.Words {
			delete(w.Server(name).Blocks, w.Block(file))
		}
	}
}
