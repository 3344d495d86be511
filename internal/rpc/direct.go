package rpc

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
)

// A direct stream carries the messages of Blocks.Read, Write or Forward on a connection of its own, without
// HTTP/2. gRPC cuts a block into frames of 16 KiB, copies it twice at each end, and passes every message
// through two more goroutines.
//
// It uses the chunkserver's one port, and the same TLS and roles:
//
//	client:  greeting, the length of the method's full name in one byte, that name
//	server:  greeting
//	both:    messages, each after its length in 4 bytes, big-endian
//
// There are no error messages. A server that objects to anything closes the connection, and a client that
// gets no greeting uses gRPC, which says why. That also serves for an older server, and behind a proxy that
// knows only HTTP/2.
const (
	// directGreeting must differ in its first byte from that of HTTP/2, and be no shorter: an older server waits
	// for that many bytes before it hangs up.
	directGreeting = "FlatDFS direct stream 1\n"
	lengthSize     = 4
	// linkBuffer is how much one system call reads or writes of small messages, or of TLS records.
	linkBuffer = 128 << 10
)

// link is the socket beneath TLS, which by itself makes a system call for each record of 16 KiB.
type link struct {
	net.Conn
	in *bufio.Reader

	mu   sync.Mutex // TLS may also write while it reads
	held *[]byte    // not nil while writes are gathered
}

func newLink(raw net.Conn) *link {
	if tcp, ok := raw.(*net.TCPConn); ok { // notice a vanished peer as soon as gRPC's pings do
		const probes = 4
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{
			Enable: true, Idle: pingInterval, Interval: pingTimeout / probes, Count: probes,
		})
	}
	return &link{Conn: raw, in: bufio.NewReaderSize(raw, linkBuffer/4)}
}

func (l *link) Read(p []byte) (int, error) { return l.in.Read(p) }

func (l *link) Write(p []byte) (_ int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held == nil {
		return l.Conn.Write(p)
	}
	if len(*l.held)+len(p) > cap(*l.held) {
		_, err = l.Conn.Write(*l.held)
		*l.held = (*l.held)[:0]
	}
	*l.held = append(*l.held, p...)
	return len(p), err
}

// send writes parts to top, which is the link itself or TLS above it, with few system calls.
func (l *link) send(top net.Conn, parts net.Buffers) error {
	if top == net.Conn(l) {
		_, err := parts.WriteTo(l.Conn)
		return err
	}
	held := pool.Get(linkBuffer)
	defer pool.Put(held)
	l.mu.Lock()
	*held, l.held = (*held)[:0], held
	l.mu.Unlock()
	_, err := parts.WriteTo(top)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held = nil; err == nil {
		_, err = l.Conn.Write(*held)
	}
	return err
}

// directStream is either end, as a grpc.ClientStream or a grpc.ServerStream.
type directStream struct {
	ctx     context.Context //nolint:containedctx // the stream's lifetime
	link    *link
	conn    net.Conn // the link, or TLS above it
	maxRecv int
	// patience, if not 0, limits how long the rest of a message may take once it has begun.
	patience time.Duration

	lengthIn, lengthOut [lengthSize]byte
}

func (s *directStream) close() {
	_ = s.link.Close() // first, so that the farewell of TLS does not wait for a peer that reads nothing
	_ = s.conn.Close()
}

// SendMsg has written all of m when it returns, so it need not copy large blocks.
func (s *directStream) SendMsg(m any) error {
	encoded, err := marshalForWriting(m)
	if err != nil {
		return err
	}
	defer encoded.Free()
	binary.BigEndian.PutUint32(s.lengthOut[:], uint32(encoded.Len()))
	parts := append(make(net.Buffers, 0, 1+len(encoded)), s.lengthOut[:])
	for _, part := range encoded {
		parts = append(parts, part.ReadOnlyData())
	}
	if err = s.link.send(s.conn, parts); err != nil {
		s.close() // a part of the message may be missing, and the receiving side must notice too
	}
	return err
}

func (s *directStream) RecvMsg(m any) error {
	if _, err := io.ReadFull(s.conn, s.lengthIn[:]); err != nil {
		return fmt.Errorf("the connection has ended: %w", err)
	}
	size := int(min(binary.BigEndian.Uint32(s.lengthIn[:]), 1<<30))
	if size > s.maxRecv {
		return fmt.Errorf("a message has %d bytes, and the limit is %d", size, s.maxRecv)
	}
	if s.patience != 0 && size > s.link.in.Buffered() {
		_ = s.link.SetReadDeadline(time.Now().Add(s.patience))
		defer func() { _ = s.link.SetReadDeadline(time.Time{}) }()
	}
	if isSmallReplies(m, size) {
		buf := pool.Get(size)
		defer pool.Put(buf)
		if _, err := io.ReadFull(s.conn, *buf); err != nil {
			return err
		}
		return codec{}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(*buf)}, m)
	}
	encoded := make([]byte, size)
	if _, err := io.ReadFull(s.conn, encoded); err != nil {
		return err
	}
	return unmarshalInPlace(encoded, m)
}

func (s *directStream) Context() context.Context { return s.ctx }

// The streams of blocks have no metadata, and end only as a whole.

func (*directStream) Header() (metadata.MD, error) { return metadata.MD{}, nil }
func (*directStream) Trailer() metadata.MD         { return nil }
func (*directStream) SetHeader(metadata.MD) error  { return nil }
func (*directStream) SendHeader(metadata.MD) error { return nil }
func (*directStream) SetTrailer(metadata.MD)       {}
func (*directStream) CloseSend() error             { return nil }
