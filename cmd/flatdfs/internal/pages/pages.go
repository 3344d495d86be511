// Package pages serves the status page, and the file browser of flatdfs dev. They are
// clients of the cluster like any other, so a standby shows what the leader knows.
package pages

import (
	"bytes"
	"context"
	"embed"
	"html/template"
	"net/http"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

var (
	//go:embed assets
	assets embed.FS
	//go:embed *.html
	sources embed.FS
)

// policy is the Content-Security-Policy. It lets a page load only this site's own scripts, styles, images and data, in
// case markup is ever injected into it.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
	"connect-src 'self'; base-uri 'none'; form-action 'none'"

// leaderTimeout is how long a page waits for a leader. It is short, since a page that says "no leader" is better than
// one that hangs.
const leaderTimeout = 2 * time.Second

// Config says which cluster to show.
type Config struct {
	Master, Certs string
	// Browse adds the file browser, which shows every file to whoever can reach it.
	Browse bool
}

// Site is the http.Handler that serves the pages.
type Site struct {
	cfg       Config
	mux       *http.ServeMux
	templates *template.Template

	mu     sync.Mutex
	client *client.Client // nil until a leader has answered
	latest snapshot
}

// New returns a Site. It connects to the cluster only when a page is requested.
func New(cfg Config) *Site {
	s := &Site{cfg: cfg, mux: http.NewServeMux()}
	s.templates = template.Must(template.New("").Funcs(template.FuncMap{
		"bytes":     words.Bytes,
		"count":     words.Count,
		"printable": words.Printable,
		"comma":     humanize.Comma,
		"share":     health.Share,
		"percent":   func(part, whole int64) int { return int(100 * health.Share(part, whole)) },
		"hasQuota":  health.HasQuota,
		"fullness":  health.Fullness,
		"browses":   func() bool { return cfg.Browse },
	}).ParseFS(sources, "*.html"))
	s.mux.HandleFunc("GET /{$}", s.serveStatus)
	s.mux.Handle("GET /assets/{name}", http.FileServerFS(assets))
	if cfg.Browse {
		s.mux.HandleFunc("GET /files", s.serveFiles)
	}
	return s
}

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	s.mux.ServeHTTP(w, r)
}

// connect returns the client, and dials on first use. The caller must hold s.mu.
func (s *Site) connect(ctx context.Context) (_ *client.Client, err error) {
	if s.client == nil {
		s.client, err = client.Dial(ctx, s.cfg.Master,
			client.WithCerts(s.cfg.Certs), client.WithPatience(leaderTimeout))
	}
	return s.client, err
}

// Close closes the connection to the cluster.
func (s *Site) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client != nil {
		_ = s.client.Close()
	}
}

func render[T any](s *Site, w http.ResponseWriter, code int, name string, data T) {
	var page bytes.Buffer
	if err := s.templates.ExecuteTemplate(&page, name, data); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(code)
	_, _ = page.WriteTo(w)
}
