package admin

import (
	"bytes"
	"net"
	"net/http"
	"time"
)

// stallTimeout is how long a caller may take to send a request, or to read the next part of an answer.
const stallTimeout = 20 * time.Second

// deadlineListener gives each write on its connections a deadline of its own. A single deadline for the whole response
// would cut off long downloads.
type deadlineListener struct{ net.Listener }

func (l deadlineListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return deadlineConn{conn}, nil
}

type deadlineConn struct{ net.Conn }

func (c deadlineConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// inMemory buffers a handler's response, and sends it after the handler has returned. That way a client that reads
// slowly does not occupy one of the maxScrapes slots.
func inMemory(h http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answer := &bufferedResponse{ResponseWriter: w}
		h.ServeHTTP(answer, r)
		_, _ = answer.body.WriteTo(w) // if this fails, the caller is gone
	}
}

type bufferedResponse struct {
	http.ResponseWriter
	body bytes.Buffer
}

func (a *bufferedResponse) Write(p []byte) (int, error) { return a.body.Write(p) }
