package s3gateway_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"
)

// list returns keys and common prefixes together, from as many pages as it takes.
func (w *world) list(in s3.ListObjectsV2Input) (all []string) {
	in.Bucket, in.EncodingType = bucket, "url"
	for pages := s3.NewListObjectsV2Paginator(w.Client, &in); pages.HasMorePages(); {
		var some []string
		page := get(pages.NextPage(w.ctx))(w.t)
		for _, o := range page.Contents {
			some = append(some, get(url.PathUnescape(*o.Key))(w.t))
		}
		if !slices.IsSorted(some) {
			w.t.Fatalf("a page has %q", some)
		}
		for _, p := range page.CommonPrefixes {
			some = append(some, get(url.PathUnescape(*p.Prefix))(w.t))
		}
		all = append(all, slices.Sorted(slices.Values(some))...)
	}
	return all
}

func listModel(keys map[string]bool, prefix, delimiter, after string) (all []string) {
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		rest, fits := strings.CutPrefix(key, prefix)
		if before, _, found := strings.Cut(rest, delimiter); found && delimiter != "" {
			key = prefix + before + delimiter
		}
		if fits && key > after {
			all = append(all, key)
		}
	}
	return slices.Compact(all)
}

func TestListingsAgreeWithASortedSet(t *testing.T) {
	w, keys, seed := newWorld(t), map[string]bool{}, rand.Uint64()
	t.Log("the seed is", seed)
	r := rand.New(rand.NewPCG(seed, 0))
	text := func(most int) (s string) {
		for range r.IntN(most + 1) {
			s += []string{"a", "a", "b", "/", "/", "-", " ", "0"}[r.IntN(8)]
		}
		return s
	}
	for round := range 12 {
		for range 40 {
			if key := "a" + text(5); failure(w.PutObject(w.ctx, putting(key, ""))) == nil {
				keys[key] = true
			}
		}
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			if r.IntN(6) == 0 || round == 11 {
				w.remove(key)
				delete(keys, key)
			}
		}
		for range 40 {
			prefix, after := []string{"", "a" + text(3)}[r.IntN(2)], []string{"", "a" + text(5)}[r.IntN(2)]
			delimiter := []string{"", "/", "/", "-", "a/", "/a"}[r.IntN(6)]
			got := w.list(s3.ListObjectsV2Input{
				Prefix: &prefix, Delimiter: &delimiter, StartAfter: &after,
				MaxKeys: new([]int32{3, 10, 999}[r.IntN(3)]),
			})
			if want := listModel(keys, prefix, delimiter, after); !slices.Equal(got, want) {
				t.Fatalf("with the prefix %q and the delimiter %q, after %q:\ngot  %q\nwant %q",
					prefix, delimiter, after, got, want)
			}
		}
	}
	get(w.DeleteBucket(w.ctx, &s3.DeleteBucketInput{Bucket: bucket}))(t)
}

func TestAListingCrossesTheMastersPages(t *testing.T) {
	w, keys := newWorld(t), map[string]bool{"empty/": true}
	var all errgroup.Group
	all.SetLimit(128)
	for i := range 3000 {
		key := fmt.Sprintf([]string{"%04d/key", "%04d-key", "%04d.key"}[i%3], i/3)
		keys[key] = true
		all.Go(func() error { return w.files.WriteFile(w.ctx, "/s3/bucket/"+key, nil) })
	}
	must(t, all.Wait())
	must(t, w.files.Mkdir(w.ctx, "/s3/bucket/empty", 0o755))
	for _, delimiter := range []string{"", "/"} {
		got := w.list(s3.ListObjectsV2Input{Delimiter: &delimiter})
		if !slices.Equal(got, listModel(keys, "", delimiter, "")) {
			t.Errorf("with the delimiter %q there are %d keys", delimiter, len(got))
		}
	}
}
