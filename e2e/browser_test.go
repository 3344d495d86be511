//go:build browser && linux

package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/log"
	cdpnetwork "github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/flatdfs/flatdfs/client"
)

var screenshots = flag.String("screenshots", "", "keep pictures of the pages in this folder")

// hostile is a name that would show as an element, or run as a script, if the page failed to escape it.
const hostile = `<img src=x onerror="document.title='broken'">&amp;'%41#?`

type browser struct {
	t   *testing.T
	ctx context.Context
}

// openBrowser fails the test if a page throws, breaks its content policy or loads anything from beyond loopback.
func openBrowser(t *testing.T) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.DisableGPU, chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, _ = chromedp.NewContext(ctx)
	must(t, chromedp.Listen(ctx, func(event any) {
		switch e := event.(type) {
		case *runtime.EventExceptionThrown:
			t.Error(e.ExceptionDetails)
		case *log.EventEntryAdded:
			if e.Entry.Source == log.EntrySourceSecurity && !strings.Contains(e.Entry.Text, "sandboxed") {
				t.Error(e.Entry.Text)
			}
		case *cdpnetwork.EventRequestWillBeSent:
			if !strings.HasPrefix(e.Request.URL, "http://127.0.0.1:") {
				t.Error("the page loads", e.Request.URL)
			}
		}
	}))
	return browser{t, ctx}
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, actions...))
}

// await waits until a JavaScript expression is true.
func (b browser) await(expression string) {
	b.t.Helper()
	eventually(b.t, expression, func() error {
		if holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("!!("+expression+")")); !holds {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			return errors.Join(err, errors.New(text))
		}
		return nil
	})
}

func (b browser) awaitText(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).innerText.includes(%q)", selector, text))
}

// look checks the page in a wide and a narrow window, with the light and the dark theme.
func (b browser) look(name string) {
	for _, view := range []struct {
		width        int64
		scheme, page string
	}{
		{360, "dark", "13, 17, 23"}, {360, "light", "246, 248, 250"},
		{1150, "dark", "13, 17, 23"}, {1150, "light", "246, 248, 250"},
	} {
		b.do(chromedp.EmulateViewport(view.width, 600))
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: view.scheme}},
		})
		must(b.t, err)
		b.await(fmt.Sprintf("getComputedStyle(document.body).backgroundColor == 'rgb(%s)'", view.page))
		b.await(fmt.Sprint("document.documentElement.scrollWidth <= ", view.width,
			" && !document.querySelector('main img')"))
		if *screenshots != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			must(b.t, err)
			must(b.t, os.MkdirAll(*screenshots, 0o755))
			file := fmt.Sprintf("%s/%s-%d-%s.png", *screenshots, name, view.width, view.scheme)
			must(b.t, os.WriteFile(file, picture, 0o644))
		}
	}
}

func TestTheStatusPageInABrowser(t *testing.T) {
	c := newCluster(t, shape{
		masters: 2, chunkservers: 4, replicas: 3, diskSize: "2GiB",
		masterFlags: []string{"--repair-after", "8s", "--repair-rate", "2MiB"},
	})
	urls := c.serveHTTP()
	for i, p := range c.chunkservers {
		// A relative path is short enough for the screenshots.
		p.dir, p.args[slices.Index(p.args, c.disk(i))] = c.dir, fmt.Sprint("disk-", i, ".img")
		p.set("--name", fmt.Sprint("chunkserver-", i))
		p.set("--zone", fmt.Sprint("zone-", i))
	}
	c.start()
	b, sdk := openBrowser(t), c.dial()
	leader, standby := c.leader()
	b.do(chromedp.Navigate(urls[standby]))
	b.awaitText("#masters", standby.address)
	loadFor := 5 * time.Second
	if *screenshots != "" {
		loadFor = 30 * time.Second
	}
	for round, began := 0, time.Now(); round == 0 || time.Since(began) < loadFor; round++ {
		files := sample{fmt.Sprint("/", round), 1500, 8192}.write(t, sdk)
		for range 1 + round/3%4 {
			files.check(t, sdk)
		}
		time.Sleep(100 * time.Millisecond)
	}
	must(t, sdk.CreateVolume(t.Context(), "/"+hostile, client.WithQuota(1<<30)))
	must(t, sdk.CreateVolume(t.Context(), "/"+strings.Repeat("w", 255), client.WithMaxFiles(1e6)))
	b.awaitText("#volumes", "/"+hostile)
	b.awaitText("#volumes", "0 of 1,000,000")
	b.awaitText("h1", "Your data is safe")
	b.await("[...document.querySelectorAll('.plot .reads, .plot .changes')].every((line) => line.getBBox().width > 0)")
	b.look("healthy")

	// The last stop of the Tab key is the table, which keeps the focus while its rows change.
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + kb.Tab))
	c.chunkservers[1].set("--name", hostile)
	_ = c.chunkservers[1].stop(syscall.SIGTERM)
	c.chunkservers[1].start()
	b.awaitText("#disks", hostile)
	_ = c.chunkservers[1].stop(syscall.SIGKILL)
	b.awaitText("h1", "some lack a copy")
	b.awaitText("#health", "1 disk is down, on "+hostile)
	b.awaitText("#disks tr", "down")
	b.awaitText("#copies", "Copying")
	b.await("document.activeElement.className == 'scroll' && document.title == 'Status · FlatDFS'")
	b.look("degraded")

	_ = leader.stop(syscall.SIGTERM)
	b.awaitText("#masters dd", standby.address)
	_ = c.etcd[0].stop(syscall.SIGKILL)
	b.awaitText("h1", "No master leads")
	b.look("leaderless")
	_ = standby.stop(syscall.SIGKILL)
	b.await("!document.getElementById('silent').hidden")
}

func TestTheFileBrowserInABrowser(t *testing.T) {
	c, web := newCluster(t, shape{}), freeAddress(t)
	newProcess(t, c.path("dev.log"), c.address(), *binary,
		"dev", "--dir", c.path("dev"), "--listen", c.address(), "--http", web).start()
	c.awaitDisks(3)
	const script = "<html><script>document.title='broken'</script>"
	sdk := c.dial()
	must(t, sdk.WriteFile(t.Context(), "/a/"+hostile+"/\xff\u202e.html", []byte(script)))
	must(t, sdk.WriteFile(t.Context(), "/a/"+strings.Repeat("w", 255), nil))
	sample{"/many", 501, 1}.write(t, sdk)

	b := openBrowser(t)
	follow := func(tabs int) { b.do(chromedp.KeyEvent(strings.Repeat(kb.Tab, tabs) + kb.Enter)) }
	b.do(chromedp.Navigate("http://" + web))
	follow(2)
	b.awaitText(".files", "many/")
	follow(5)
	b.awaitText(".files", hostile+"/")
	b.look("files")
	follow(6)
	b.awaitText("#trail", hostile)
	b.awaitText(".files", `\xff\u202e.html`)
	follow(7)
	b.awaitText("body", script)
	b.await("document.title != 'broken'")

	b.do(chromedp.Navigate("http://"+web+"/files?path=/many"), chromedp.Click(chromedp.CSS("a[rel=next]")))
	b.await("document.querySelectorAll('tbody tr').length == 1")
}
