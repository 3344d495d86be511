package leader

import (
	"math"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// These turn parts of requests into the namespace's types.

// layoutOf saturates, so that exponents out of range stay invalid.
func layoutOf(low, high uint32) layout.Layout {
	return layout.Layout{Low: uint8(min(low, math.MaxUint8)), High: uint8(min(high, math.MaxUint8))}
}

// modeOf ignores the bits above the twelfth, as chmod does.
func modeOf(m *uint32) *namespace.Mode {
	if m == nil {
		return nil
	}
	return new(namespace.Mode(*m) & namespace.MaxMode)
}

func attrsOf(a *wire.Attrs) (out namespace.Attrs) {
	if a == nil {
		return out
	}
	out.Mode, out.ModTime = modeOf(a.Mode), (*namespace.Time)(a.MtimeNanos)
	if a.Owner != nil {
		out.Owner = &namespace.Owner{UID: a.Owner.Uid, GID: a.Owner.Gid}
	}
	return out
}

func extentsOf(in []*wire.Extent) []namespace.Extent {
	out := make([]namespace.Extent, len(in))
	for i, e := range in {
		out[i] = namespace.Extent{
			Index:    layout.Index(e.Index),
			BlockRef: ident.BlockRef{Block: ident.Block(e.Block), Set: ident.Set(e.Set), Length: e.Length},
		}
	}
	return out
}
