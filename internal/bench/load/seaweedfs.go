package load

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

type filer struct {
	web           *http.Client
	address, root string
}

// SeaweedFS returns a Target for the filer at host:port. It reuses its connections. The filer's own settings decide the
// number of copies.
func SeaweedFS(address string) Target {
	const buffer = 64 << 10 // so that a small file takes one system call
	transport := &http.Transport{
		MaxIdleConnsPerHost: 8192, DisableCompression: true, WriteBufferSize: buffer, ReadBufferSize: buffer,
	}
	return filer{&http.Client{Transport: transport}, address, "/" + runName() + "/"}
}

// do sends one request, and returns the body of the response and its Content-Length.
func (f filer) do(ctx context.Context, method, name string, body []byte, header http.Header) ([]byte, int64, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+f.address+f.root+name, bytes.NewReader(body))
	if err != nil {
		return nil, 0, err
	}
	if header != nil {
		request.Header = header
	}
	reply, err := f.web.Do(request)
	if err != nil {
		return nil, 0, err
	}
	defer reply.Body.Close()
	var answer []byte
	if method == http.MethodHead || reply.ContentLength < 0 || reply.ContentLength > maxPresized {
		answer, err = io.ReadAll(reply.Body)
	} else {
		answer = make([]byte, reply.ContentLength)
		_, err = io.ReadFull(reply.Body, answer)
	}
	if err == nil && reply.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s: %.200s", method, request.URL, reply.Status, answer)
	}
	return answer, reply.ContentLength, err
}

const maxPresized = 64 << 20

func (f filer) send(ctx context.Context, method, name string, body []byte) error {
	_, _, err := f.do(ctx, method, name, body, nil)
	return err
}

func (f filer) Mkdir(ctx context.Context, name string) error {
	return f.send(ctx, http.MethodPost, name+"/", nil)
}

func (f filer) Write(ctx context.Context, name string, data []byte) error {
	return f.send(ctx, http.MethodPut, name+"?fsync=true", data)
}

func (f filer) Read(ctx context.Context, name string) ([]byte, error) {
	data, _, err := f.do(ctx, http.MethodGet, name, nil, nil)
	return data, err
}

func (f filer) Size(ctx context.Context, name string) (int64, error) {
	_, size, err := f.do(ctx, http.MethodHead, name, nil, nil)
	return size, err
}

func (f filer) Count(ctx context.Context, dir string) (n int, err error) {
	for after := ""; ; {
		var page struct {
			Entries               []struct{}
			LastFileName          string
			ShouldDisplayLoadMore bool
		}
		query := "/?limit=10000&lastFileName=" + url.QueryEscape(after)
		data, _, err := f.do(ctx, http.MethodGet, dir+query, nil, http.Header{"Accept": {"application/json"}})
		if err == nil {
			err = json.Unmarshal(data, &page)
		}
		if n, after = n+len(page.Entries), page.LastFileName; err != nil || !page.ShouldDisplayLoadMore {
			return n, err
		}
	}
}

func (f filer) Rename(ctx context.Context, from, to string) error {
	return f.send(ctx, http.MethodPost, to+"?mv.from="+f.root+from, nil)
}

func (f filer) Remove(ctx context.Context, name string) error {
	return f.send(ctx, http.MethodDelete, name, nil)
}

func (f filer) Clean(ctx context.Context) error {
	defer f.web.CloseIdleConnections()
	return f.send(ctx, http.MethodDelete, "?recursive=true", nil)
}
