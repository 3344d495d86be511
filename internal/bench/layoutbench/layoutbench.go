// Package layoutbench compares ways to map a file's offsets to its blocks.
package layoutbench

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/pkg/layout"
)

// MaxSize is the size of the largest file or tree that can be measured. The triple-indirect map of that much data takes
// 1 GiB of memory.
const MaxSize = 1 << 40

const (
	lookups = 1 << 18
	runs    = 5
)

var schemes = []struct {
	name  string
	build func(size int64) fileMap
}{
	{"FlatDFS", func(size int64) fileMap { return newArithmetic(layout.ForSize(size), size, true) }},
	{"power-length", func(size int64) fileMap { return newArithmetic(layout.ForSize(0), size, false) }},
	{"fixed 1 MiB", func(size int64) fileMap { return newArithmetic(layout.ForSize(layout.MaxFileSize), size, false) }},
	{"triple-indirect", newIndirect},
	{"B+-tree", newExtentTree},
}

// Result is how one scheme does on one input.
type Result struct {
	Input         string  `json:"input"`
	Scheme        string  `json:"scheme"`
	Files         int     `json:"files"`
	DataBytes     int64   `json:"data_bytes"`
	WastedBytes   int64   `json:"wasted_bytes"`
	MetadataBytes int64   `json:"metadata_bytes"`
	LookupNanos   float64 `json:"lookup_ns"`
}

// singleSizes are the sizes of the single files to measure. Those that are no power of two show the wasted space.
var singleSizes = []int64{4 << 10, 100_000, 1 << 20, 10_000_000, 1 << 30, 100_000_000_000, 1 << 40}

// Run measures the files below the local folder tree, unless that is empty, and then single files of up to largest
// bytes. The Input of a single file's results is label(size).
func Run(ctx context.Context, tree string, largest int64, label func(size int64) string) ([]Result, error) {
	results := []Result{}
	if tree != "" {
		sizes, err := treeSizes(ctx, tree)
		if err == nil {
			results, err = Measure(ctx, tree, sizes)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, size := range singleSizes {
		if size > largest {
			break
		}
		more, err := Measure(ctx, label(size), []int64{size})
		if err != nil {
			return nil, err
		}
		results = append(results, more...)
	}
	return results, nil
}

// treeSizes returns the sizes of the regular files below root.
func treeSizes(ctx context.Context, root string) (sizes []int64, err error) {
	if root, err = filepath.EvalSymlinks(root); err != nil {
		return nil, err
	}
	var total int64
	err = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		if sizes, total = append(sizes, info.Size()), total+info.Size(); total > MaxSize {
			return fmt.Errorf("%s holds more than 1 TiB; choose a part of it", root)
		}
		return ctx.Err()
	})
	return sizes, err
}

// Measure builds each scheme's maps for files of these sizes, and looks up random offsets of random files.
func Measure(ctx context.Context, input string, sizes []int64) (results []Result, err error) {
	filled := slices.DeleteFunc(slices.Clone(sizes), func(size int64) bool { return size == 0 })
	type probe struct {
		file   int
		offset int64
	}
	var probes []probe
	for r := rand.New(rand.NewPCG(1, 1)); len(filled) > 0 && len(probes) < lookups; {
		file := r.IntN(len(filled))
		probes = append(probes, probe{file, r.Int64N(filled[file])})
	}
	for _, scheme := range schemes {
		r, maps := Result{Input: input, Scheme: scheme.name, Files: len(sizes)}, make([]fileMap, len(filled))
		for i, size := range filled {
			maps[i] = scheme.build(size)
			r.DataBytes += size
			r.WastedBytes += maps[i].allocated() - size
			r.MetadataBytes += maps[i].metadata()
		}
		var times [runs]time.Duration
		for i := range times {
			start := time.Now()
			for _, p := range probes {
				// Every map puts unit n at address n, so each answer can be checked.
				if maps[p.file].lookup(p.offset) != address(p.offset/layout.UnitSize) {
					return nil, fmt.Errorf("%s gave a wrong address for offset %d", scheme.name, p.offset)
				}
			}
			times[i] = time.Since(start)
		}
		slices.Sort(times[:])
		r.LookupNanos = float64(times[runs/2].Nanoseconds()) / lookups
		if results = append(results, r); ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	return results, nil
}
