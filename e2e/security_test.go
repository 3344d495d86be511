//go:build linux

package e2e

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// admits reports whether a server keeps a connection with the credentials in a folder.
func admits(t *testing.T, address, certs string) bool {
	cfg := &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2", "http/1.1"}}
	if certs != "" {
		pair, err := tls.LoadX509KeyPair(filepath.Join(certs, "tls.crt"), filepath.Join(certs, "tls.key"))
		must(t, err)
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	conn, err := tls.Dial("tcp", address, cfg)
	must(t, err)
	defer conn.Close()
	_, _ = conn.Write([]byte("GET /members HTTP/1.0\r\n\r\n")) // a peer port answers, and gRPC speaks first
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = conn.Read(make([]byte, 1))
	alert, ok := errors.AsType[*net.OpError](err)
	return !ok || alert.Op != "remote error"
}

func (p *process) flag(name string) string { return p.args[slices.Index(p.args, name)+1] }

func TestOnlyServersOpenEtcd(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{secure: true, etcd: 3, chunkservers: 1, replicas: 1})
	c.run("certs", "--dir", c.path("foreign"))
	for _, address := range []string{c.etcd[0].address, c.etcd[0].flag("--peer-listen")} {
		for _, certs := range []string{
			c.certs("node"), c.certs("admin"), c.certs("writer"), c.certs("reader"), c.path("foreign/node"), "",
		} {
			if got := admits(t, address, certs); got != (certs == c.certs("node")) {
				t.Errorf("%s admits %q: %t", address, certs, got)
			}
		}
	}

	// A member that lost its disk joins again, and one without its credentials says why it cannot.
	s := sample{dir: "/a", files: 20, size: 100}.write(t, c.dial())
	must(t, errors.Join(c.etcd[1].stop(syscall.SIGTERM), os.RemoveAll(c.etcdDir(1))))
	c.etcd[1].start()
	eventually(t, "the member to join", func() error {
		return unless(strings.Count(c.etcd[1].output(), "etcd is listening") == 2)
	})
	must(t, c.etcd[0].stop(syscall.SIGTERM))
	c.etcd[0].set("--certs", "")
	if c.etcd[0].start(); c.etcd[0].wait() == nil {
		t.Error("a member without credentials started")
	}
	wantIn(t, c.etcd[0].output(), "--certs cannot be added or taken away")
	sdk := c.dial()
	must(t, sdk.WriteFile(t.Context(), "/b", nil))
	s.check(t, sdk)
}

func unless(ok bool) error {
	if ok {
		return nil
	}
	return errors.New("not yet")
}

func TestTheAuthorityIsReplacedUnderLoadWithNoRestart(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{secure: true, etcd: 3, masters: 2, chunkservers: 2, replicas: 2})
	old, next := c.path("old"), c.path("next")
	must(t, os.CopyFS(old, os.DirFS(c.path("certs"))))
	c.run("certs", "--dir", next)
	leaked := c.dial(client.WithCerts(old+"/admin"), client.WithPatience(time.Second))
	must(t, leaked.WriteFile(t.Context(), "/f", nil))

	tr := startTraffic(c, 1, 2)
	install := func(file string, sources ...string) {
		for _, role := range []string{"node", "admin", "writer", "reader"} {
			var data []byte
			for _, source := range sources {
				part, err := os.ReadFile(filepath.Join(source, role, file))
				must(t, err)
				data = append(data, part...)
			}
			must(t, errors.Join(
				os.WriteFile(c.path("new"), data, 0o600),
				os.Rename(c.path("new"), filepath.Join(c.certs(role), file)),
			))
		}
	}
	settle := func(reloads, etcdRestarts int) {
		for _, p := range c.all() {
			eventually(t, fmt.Sprint(nameOf(p), " to reload"), func() error {
				log := p.output()
				return unless(strings.Count(log, "credentials were reloaded") >= reloads &&
					(!slices.Contains(c.etcd, p) || strings.Count(log, "applied the new authorities") == etcdRestarts))
			})
		}
		tr.awaitProgress()
	}
	install("ca.crt", old, next)
	settle(1, 1)
	install("tls.key", next)
	install("tls.crt", next)
	settle(2, 1)
	install("ca.crt", next)
	settle(3, 2)

	eventually(t, "the connections of the old certificate to end", func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		if _, err := leaked.Stat(ctx, "/f"); !errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("got %w", err)
		}
		return nil
	})
	if admits(t, c.etcd[0].flag("--peer-listen"), old+"/node") {
		t.Error("etcd still admits the old authority's peers")
	}
	tr.awaitProgress()
	tr.verify(c)
	must(t, errors.Join(tr.errors...))
}

func TestAServerThatAsksBeforeItStopsWaitsForTheOthers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 3, replicas: 3, chunkserverFlags: []string{"--ask-before-stop"}})
	tr := startTraffic(c, 1, 2)
	must(t, c.chunkservers[0].stop(syscall.SIGTERM))
	second := c.chunkservers[1]
	second.signal(syscall.SIGTERM)
	eventually(t, "the second to stay", func() error {
		return unless(strings.Contains(second.output(), "goes on serving"))
	})
	tr.awaitProgress()
	c.chunkservers[0].start()
	must(t, second.wait())
	second.start()
	tr.verify(c)
	must(t, errors.Join(tr.errors...))
}
