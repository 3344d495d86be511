package admin

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"
)

// unread is a ResponseWriter whose client never reads.
type unread struct {
	http.ResponseWriter
	conn net.Conn
	err  error
}

func (u *unread) Write(p []byte) (n int, _ error) {
	n, u.err = u.conn.Write(p)
	return n, u.err
}

func TestScrapersThatDoNotReadHoldUpNobodyAndAreCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, ended := New(prometheus.NewRegistry(), false), make(chan error)
		scrape := func(w http.ResponseWriter) {
			e.mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		}
		for range 2 * maxScrapes {
			conn, _ := net.Pipe()
			go func() {
				w := &unread{ResponseWriter: httptest.NewRecorder(), conn: deadlineConn{conn}}
				scrape(w)
				ended <- w.err
			}()
			synctest.Wait()
		}
		answer := httptest.NewRecorder()
		if scrape(answer); answer.Code != http.StatusOK || answer.Body.Len() == 0 {
			t.Errorf("another scraper got status %d", answer.Code)
		}
		for range 2 * maxScrapes {
			if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("a scrape that was not read ended with %v", err)
			}
		}
	})
}
