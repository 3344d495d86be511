//go:build linux

package e2e

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// proxy sits in front of a server, and can delay or drop what the server sends.
type proxy struct {
	address string
	delay   atomic.Int64 // a time.Duration
	swallow atomic.Bool
	refuse  atomic.Bool // new connections

	mu    sync.Mutex
	conns []net.Conn
}

func newProxy(t testing.TB, target string) *proxy {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{address: l.Addr().String()}
	t.Cleanup(func() {
		_ = l.Close()
		p.cut()
	})
	go func() {
		for {
			front, err := l.Accept()
			if err != nil {
				return
			}
			go p.serve(front, target)
		}
	}()
	return p
}

func (p *proxy) serve(front net.Conn, target string) {
	defer front.Close()
	if p.refuse.Load() {
		return
	}
	back, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	p.mu.Lock()
	p.conns = append(p.conns, front, back)
	p.mu.Unlock()
	go func() {
		defer back.Close()
		_, _ = io.Copy(back, front)
	}()
	for buf := make([]byte, 1<<20); ; {
		n, err := back.Read(buf)
		if err != nil {
			return
		}
		if time.Sleep(time.Duration(p.delay.Load())); p.swallow.Load() {
			continue
		}
		if _, err := front.Write(buf[:n]); err != nil {
			return
		}
	}
}

// cut breaks all connections.
func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
}
