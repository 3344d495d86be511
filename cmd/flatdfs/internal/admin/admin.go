// Package admin serves a server's HTTP endpoints.
package admin

import (
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// maxScrapes limits concurrent requests for /metrics. They need no credentials, and each makes work for a leader.
const maxScrapes = 4

// Probes tell how a server is doing. Each may be nil.
type Probes struct {
	// Pages get the requests that are for no other endpoint.
	Pages http.Handler
	// Ping is the liveness check: it returns unless the server hangs. A server that fails it gets restarted, so it must
	// not depend on any other server.
	Ping  func()
	Ready func() bool
}

// Endpoints are /healthz, /readyz, /metrics and the pages. Until Started is called, they report the server as alive but
// not ready.
type Endpoints struct {
	mux    *http.ServeMux
	probes atomic.Pointer[Probes]
}

// New returns the endpoints, with Go's profiles if asked.
func New(registry *prometheus.Registry, profiles bool) *Endpoints {
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)

	e := &Endpoints{mux: http.NewServeMux()}
	metrics := promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
	e.mux.Handle("GET /metrics", inMemory(metrics))
	e.mux.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) {
		if p := e.probes.Load(); p != nil && p.Pages != nil {
			p.Pages.ServeHTTP(w, r)
		} else {
			http.Error(w, "This server answers /healthz, /readyz and /metrics. Masters also have a status page.",
				http.StatusNotFound)
		}
	})
	e.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if p := e.probes.Load(); p != nil && p.Ping != nil {
			p.Ping()
		}
		fmt.Fprintln(w, "ok")
	})
	e.mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if p := e.probes.Load(); p == nil || p.Ready != nil && !p.Ready() {
			http.Error(w, "not ready", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	if profiles {
		e.mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		e.mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		e.mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return e
}

// Started makes the endpoints answer from the server's own probes from now on.
func (e *Endpoints) Started(p Probes) { e.probes.Store(&p) }

// Serve answers on the listener in the background, until stop is called.
func (e *Endpoints) Serve(listener net.Listener) (stop func()) {
	server := &http.Server{
		Handler: e.mux, ReadTimeout: stallTimeout, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
	}
	go func() { _ = server.Serve(deadlineListener{listener}) }() // if it fails, so do the probes
	return func() { _ = server.Close() }
}
