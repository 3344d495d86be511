package rpc_test

import (
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The layout of the files that these tests commit.
const low, high = layout.MaxExponent, layout.MaxExponent

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// request wraps one of the messages that a Request can hold.
func request(op proto.Message) *wire.Request {
	r, fields := new(wire.Request), requestOps().Fields()
	for i := range fields.Len() {
		if fields.Get(i).Message() == op.ProtoReflect().Descriptor() {
			r.ProtoReflect().Set(fields.Get(i), protoreflect.ValueOfMessage(op.ProtoReflect()))
		}
	}
	return r
}

func requestAt(at, toAt uint64, op proto.Message) *wire.Request {
	r := request(op)
	r.At, r.ToAt = at, toAt
	return r
}

// caller speaks the protocol itself, so it can send what the SDK never would.
type caller struct {
	cluster          *secured
	name             string
	send             func(*wire.Request) *wire.Reply
	session          *wire.Reply
	sequence, drafts uint64
	made             map[string]bool // the requests and RPCs so far
}

func (s *secured) caller(t *testing.T, name string) *caller {
	c := &caller{cluster: s, name: name, send: s.asker(t, name), made: map[string]bool{}}
	c.session = c.send(openSession)
	return c
}

func (c *caller) newDraft() uint64 {
	c.drafts++
	return c.drafts
}

// ask sends a request as the next of the caller's session, unless it names a session.
func (c *caller) ask(r *wire.Request) *wire.Reply {
	if r.Session == 0 {
		c.sequence++
		r.Session, r.SessionKey = c.session.Session, c.session.SessionKey
		r.Sequence, r.Floor = c.sequence, c.sequence
	}
	c.made["Master/Calls"], c.made[string(r.ProtoReflect().WhichOneof(requestOps()).Name())] = true, true
	return c.send(r)
}

func (c *caller) ok(t *testing.T, r *wire.Request) *wire.Reply {
	t.Helper()
	reply := c.ask(r)
	if reply.Error != nil {
		t.Fatalf("%s asked {%v}, and got: %v", c.name, r, reply.Error)
	}
	return reply
}

// refused wants a reply that has one of the codes, and nothing else.
func (c *caller) refused(t *testing.T, r *wire.Request, codes ...wire.Code) {
	t.Helper()
	reply := c.ask(r)
	if !slices.Contains(codes, reply.Error.GetCode()) || !proto.Equal(reply, &wire.Reply{Error: reply.Error}) {
		t.Errorf("%s asked {%v}, and got {%v} in place of %v", c.name, r, reply, codes)
	}
}

func (c *caller) master(t *testing.T, method string) wire.MasterClient {
	c.made["Master/"+method] = true
	return wire.NewMasterClient(c.cluster.connect(t, c.name, c.cluster.address["Master"]))
}

func (c *caller) status(t *testing.T) *wire.StatusResponse {
	return get(c.master(t, "Status").Status(t.Context(), new(wire.StatusRequest)))(t)
}

func (c *caller) blocks(t *testing.T, method string, at *wire.Replica) wire.BlocksClient {
	c.made["Blocks/"+method] = true
	return wire.NewBlocksClient(c.cluster.connect(t, c.name, at.Address))
}

func (c *caller) read(t *testing.T, from *wire.Replica, block, token uint64) *wire.ReadReply {
	stream := get(c.blocks(t, "Read", from).Read(t.Context()))(t)
	_ = stream.Send(&wire.ReadBatch{Requests: []*wire.ReadRequest{
		{Disk: from.Disk, Block: block, Length: 1, Token: token},
	}})
	return get(stream.Recv())(t).Replies[0]
}

// writer returns a function that stores "x" as a block, always on the same stream, and returns the error's code.
func (c *caller) writer(t *testing.T, to *wire.Replica) func(block uint64, permit []byte) wire.Code {
	stream, data := get(c.blocks(t, "Write", to).Write(t.Context()))(t), []byte("x")
	return func(block uint64, permit []byte) wire.Code {
		_ = stream.Send(&wire.WriteBatch{Requests: []*wire.WriteRequest{
			{Disk: to.Disk, Block: block, Permit: permit, Data: data, Sums: checksum.Units(data)},
		}})
		if failures := get(stream.Recv())(t).Replies[0].Failures; len(failures) > 0 {
			return failures[0].Error.Code
		}
		return succeeded
	}
}

const (
	succeeded = wire.Code_CODE_UNSPECIFIED
	denied    = wire.Code_CODE_PERMISSION
	notExist  = wire.Code_CODE_NOT_EXIST
)

// granted is the first run of blocks in a grant.
type granted struct {
	first  uint64
	set    uint32
	head   *wire.Replica
	permit []byte
}

func (c *caller) openGrant(t *testing.T) granted {
	t.Helper()
	r := c.ok(t, request(new(wire.OpenGrant)))
	return granted{r.Grant.FirstBlock, r.Sets[0].Id, r.Sets[0].Replicas[0], r.Grant.Permits[0]}
}

// extents returns those of a file of one byte, which is in the nth block of the run.
func (g granted) extents(n uint64) []*wire.Extent {
	return []*wire.Extent{{Block: g.first + n, Set: g.set, Length: 1}}
}

func commitByte(name string, extents []*wire.Extent) *wire.Request {
	return request(&wire.Commit{Path: []byte(name), Size: 1, Low: low, High: high, Extents: extents})
}

func stage(draft uint64, extents []*wire.Extent) *wire.Request {
	return request(&wire.Stage{Draft: draft, Low: low, High: high, Extents: extents})
}

func commitDraft(name string, draft uint64) *wire.Request {
	return request(&wire.Commit{Path: []byte(name), Size: 1, Low: low, High: high, Draft: draft, Stages: 1})
}
