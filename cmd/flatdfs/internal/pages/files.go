package pages

import (
	"errors"
	"io"
	"mime"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const pageEntries = 500

// listing is one page of a directory's entries, or the error that prevented listing it.
type listing struct {
	Trail   []link // the breadcrumbs, from the root down
	Entries []*client.Info
	Path    string
	More    string // the name after which the next page begins
	Failure string
}

type link struct{ Name, Path string }

func (s *Site) serveFiles(w http.ResponseWriter, r *http.Request) {
	if !isDirect(r.Host) {
		http.Error(w, "open the file browser as localhost, or by IP address", http.StatusForbidden)
		return
	}
	l := listing{Path: path.Clean("/" + r.FormValue("path")), Trail: []link{{"Files", "/"}}}
	for name := range strings.FieldsFuncSeq(l.Path, func(r rune) bool { return r == '/' }) {
		l.Trail = append(l.Trail, link{name, path.Join(l.Trail[len(l.Trail)-1].Path, name)})
		if len(l.Path) > wire.MaxPathLength {
			break
		}
	}
	sent, err := s.show(w, r, &l)
	code := http.StatusOK
	switch {
	case sent:
		return
	case errors.Is(err, client.ErrUnavailable):
		code, l.Failure = http.StatusServiceUnavailable, err.Error()
	case err != nil:
		code, l.Failure = http.StatusNotFound, err.Error()
	}
	render(s, w, code, "files.html", l)
}

// isDirect reports whether a request names this server as localhost or by IP address. Refusing other names prevents DNS
// rebinding, in which a foreign site points its own name at this machine so that its scripts can read the files.
func isDirect(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	return host == "localhost" || net.ParseIP(host) != nil
}

// show sends a file, or fills the listing of a directory.
func (s *Site) show(w http.ResponseWriter, r *http.Request, l *listing) (sent bool, err error) {
	s.mu.Lock()
	c, err := s.connect(r.Context())
	s.mu.Unlock()
	if err != nil {
		return false, err
	}
	info, err := c.Stat(r.Context(), l.Path)
	if err != nil {
		return false, err
	}
	if !info.IsDir() {
		err = sendFile(w, r, c, info)
		return err == nil, err
	}
	after := r.FormValue("after")
	for entry, err := range c.List(r.Context(), l.Path) {
		switch {
		case err != nil:
			return false, err
		case len(l.Entries) == pageEntries:
			l.More = l.Entries[pageEntries-1].Name()
			return false, nil
		case entry.Name() > after:
			l.Entries = append(l.Entries, entry)
		}
	}
	return false, nil
}

// sendFile shows pictures, shows any text as plain text, and offers the rest for saving.
func sendFile(w http.ResponseWriter, r *http.Request, c *client.Client, info *client.Info) error {
	f, err := c.OpenEntry(r.Context(), info)
	if err != nil {
		return err
	}
	defer f.Abort()
	start := make([]byte, min(512, info.Size()))
	if _, err := io.ReadFull(f, start); err != nil {
		return err
	}
	kind, disposition := http.DetectContentType(start), "inline"
	switch {
	case strings.HasPrefix(kind, "text/"):
		kind = "text/plain; charset=utf-8"
	case !strings.HasPrefix(kind, "image/"):
		kind, disposition = "application/octet-stream", "attachment"
	}
	w.Header().Set("Content-Type", kind)
	w.Header().Set("Content-Disposition", mime.FormatMediaType(disposition, map[string]string{"filename": info.Name()}))
	w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'; style-src 'unsafe-inline'")
	w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
	http.ServeContent(w, r, "", time.Time{}, f)
	return nil
}
