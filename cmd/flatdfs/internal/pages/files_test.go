package pages

import (
	"errors"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func TestTheFileBrowserOnlyReadsAndKeepsNamesAndContentsAsText(t *testing.T) {
	cfg := localcluster.Config{Dir: t.TempDir(), Chunkservers: 1, DiskSize: 64 << 20}
	cluster, err := localcluster.Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	c, err := client.Dial(t.Context(), cluster.Address())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	err = errors.Join(
		c.WriteFile(t.Context(), "/d/<b>\xff", []byte("<html>text")),
		c.WriteFile(t.Context(), "/d/binary", []byte{0, 1}),
		c.CreateVolume(t.Context(), "/<v>\xff", client.WithQuota(2048)),
	)
	if err != nil {
		t.Fatal(err)
	}
	site := New(Config{Master: cluster.Address(), Browse: true})
	defer site.Close()
	for request, want := range map[string][]string{
		"GET http://localhost:1/files?path=/d": {
			"200 OK", `href="files?path=%2fd%2f%3cb%3e%ff"><bdi>&lt;b&gt;\xff<`,
		},
		"GET http://[::1]:1/files?path=/d/%3Cb%3E%ff":  {"200 OK", "text/plain", "sandbox", "\r\n\r\n<html>text"},
		"GET http://127.0.0.1/files?path=/d/binary":    {"200 OK", "attachment", "\r\n\r\n\x00\x01"},
		"GET http://localhost/files?path=/d&after=c":   {"200 OK", "Nothing is here"},
		"GET http://localhost/files?path=/%3Ci%3E":     {"404 Not Found", "/&lt;i&gt;: no such file"},
		"GET http://rebound.example/files?path=/d":     {"403 Forbidden"},
		"DELETE http://localhost/files?path=/d/binary": {"405 Method Not Allowed"},
		"GET http://localhost/": {
			"200 OK", "default-src 'none'", "chunkserver-1", `<bdi>/&lt;v&gt;\xff<`, "0 B of 2.0 KiB",
		},
	} {
		method, url, _ := strings.Cut(request, " ")
		w := httptest.NewRecorder()
		site.ServeHTTP(w, httptest.NewRequest(method, url, nil))
		reply, _ := httputil.DumpResponse(w.Result(), true)
		for _, part := range want {
			if !strings.Contains(string(reply), part) {
				t.Errorf("%s: want %q in:\n%s", request, part, reply)
			}
		}
	}
}
