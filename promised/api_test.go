package promised

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/internal/promise"
)

func TestTheGoAPI(t *testing.T) {
	list := exec.Command("go", "list", "-export", "-f", "{{.ImportPath}}\t{{.Export}}\t{{.Dir}}", "./client/...", "./master/...", "./chunkserver/...", "./pkg/...")
	list.Dir, list.Stderr = "..", os.Stderr
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	var features []string
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(strings.TrimSpace(line), "\t")
		name, compiled := fields[0], fields[1]
		// The test cache sees only what this process looks at.
		if _, err := os.ReadDir(fields[2]); err != nil {
			t.Fatal(err)
		}
		if strings.Contains(name, "/internal/") {
			continue
		}
		files := token.NewFileSet()
		pkg, err := importer.ForCompiler(files, "gc", func(string) (io.ReadCloser, error) { return os.Open(compiled) }).Import(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, id := range pkg.Scope().Names() {
			// Generated code follows from the protocol, which has a list of its own.
			if o := pkg.Scope().Lookup(id); o.Exported() && !strings.HasSuffix(files.Position(o.Pos()).Filename, ".pb.go") {
				features = append(features, featuresOf(o)...)
			}
		}
	}
	promise.Keep(t, "go-api.txt", features)
}

func featuresOf(o types.Object) (features []string) {
	add := func(format string, args ...any) {
		features = append(features, path.Base(o.Pkg().Path())+"."+o.Name()+fmt.Sprintf(format, args...))
	}
	switch c := o.(type) {
	case *types.Const:
		if add(" const %s", typeString(o.Type())); o.Name() != "FormatVersion" {
			add(" = %s", c.Val().ExactString())
		}
	case *types.Var:
		add(" var %s", typeString(o.Type()))
	case *types.Func:
		add(" %s", typeString(o.Type()))
	default:
		switch under := o.Type().Underlying().(type) {
		case *types.Interface: // in one line, since one more method breaks those who implement it
			var methods []string
			for m := range under.Methods() {
				methods = append(methods, m.Name()+" "+typeString(m.Type()))
			}
			add(" interface { %s }", strings.Join(methods, "; "))
		case *types.Struct:
			add(" struct")
			for i, field := range slices.Collect(under.Fields()) {
				if field.Exported() {
					add(".%s", strings.TrimSpace(field.Name()+" "+typeString(field.Type())+" "+under.Tag(i)))
				}
			}
		default:
			add(" type %s", typeString(under))
		}
		for m := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
			if onValue := types.NewMethodSet(o.Type()).Lookup(o.Pkg(), m.Obj().Name()) != nil; m.Obj().Exported() {
				add(".%s %s %s", m.Obj().Name(), map[bool]string{true: "(value)", false: "(pointer)"}[onValue], typeString(m.Type()))
			}
		}
	}
	return features
}

// typeString leaves out the names of parameters, on which no caller depends.
func typeString(t types.Type) string {
	if s, ok := t.(*types.Signature); ok {
		unnamed := func(tuple *types.Tuple) *types.Tuple {
			var vars []*types.Var
			for v := range tuple.Variables() {
				vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(vars...)
		}
		t = types.NewSignatureType(nil, nil, nil, unnamed(s.Params()), unnamed(s.Results()), s.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}
