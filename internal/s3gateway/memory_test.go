package s3gateway

import (
	"context"
	"errors"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/sync/semaphore"
)

// impatient returns a request that does not wait for memory.
func impatient(g *Gateway, id, body string) *request {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	r := newRequest(g, httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "PUT", "/", strings.NewReader(body)))
	r.access = r.rules.byID[id]
	return r
}

func gatewayWithKeys(t *testing.T, text string) *Gateway {
	set, err := parseKeys([]byte(text), &accessKey{ID: "one", Secret: "some secret"})
	if err != nil {
		t.Fatal(err)
	}
	g := &Gateway{cfg: Config{Keys: new(Keys), Memory: DefaultMemory}, memory: semaphore.NewWeighted(DefaultMemory)}
	g.cfg.Keys.current.Store(set)
	return g
}

func TestNoCallerTakesAllTheMemory(t *testing.T) {
	for greedy, keys := range map[string]string{
		"": "public: [bucket]", "two": "keys: [{access_key: two, secret_key: other secret}]",
	} {
		g := gatewayWithKeys(t, keys)
		var held []*request
		for r := impatient(g, greedy, ""); r.reserve(readMemory) == nil; r = impatient(g, greedy, "") {
			held = append(held, r)
		}
		other := impatient(g, "one", "")
		if err := other.reserve(writeMemory); err != nil {
			t.Errorf("after %d downloads with the key %q, an upload with another gets %v", len(held), greedy, err)
		}
		for _, r := range append(held, other) {
			r.release()
		}
		if err := impatient(g, greedy, "").reserve(DefaultMemory); err != nil {
			t.Errorf("not all has come back: %v", err)
		}
	}
}

func TestXMLThatIsCostlyToDecodeIsRefused(t *testing.T) {
	g := gatewayWithKeys(t, "")
	const part = `<Part><ETag>"0"</ETag><PartNumber>1</PartNumber><ChecksumCRC32>AAAAAA==</ChecksumCRC32></Part>`
	for body, want := range map[string]error{
		"<a>" + strings.Repeat(part, maxParts) + "</a>":              nil,
		"<a>" + strings.Repeat("<Part/>", maxXMLMarks) + "</a>":      errXML,
		"<a><Part" + strings.Repeat(` a=""`, maxXMLMarks) + "/></a>": errXML,
	} {
		var into struct{ Part []namedPart }
		if err := impatient(g, "one", body).readXML(&into); !errors.Is(err, want) {
			t.Errorf("%.20s gives %v", body, err)
		}
	}
}
