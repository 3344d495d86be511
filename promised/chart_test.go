package promised

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/internal/promise"
)

type schema struct {
	Ref                     string `json:"$ref"`
	Type                    json.RawMessage
	Enum                    []json.RawMessage
	Pattern                 string
	Minimum, Maximum        json.Number
	MinLength               json.Number
	Properties, Definitions map[string]schema
}

// The schema refuses a value that it does not list, so it stands for all that can be set.
func TestTheChartsValues(t *testing.T) {
	var root schema
	data, err := os.ReadFile("../charts/flatdfs/values.schema.json")
	if err == nil {
		err = json.Unmarshal(data, &root)
	}
	if err != nil {
		t.Fatal(err)
	}
	var features []string
	var walk func(string, schema)
	walk = func(name string, s schema) {
		if s.Ref != "" {
			s = root.Definitions[path.Base(s.Ref)]
		}
		for key, inner := range s.Properties {
			walk(strings.TrimPrefix(name+"."+key, "."), inner)
		}
		for _, value := range s.Enum {
			features = append(features, fmt.Sprintf("%s = %s", name, value))
		}
		if s.Properties == nil && s.Enum == nil {
			line := name + " " + strings.ReplaceAll(string(s.Type), `"`, "")
			rules := []string{
				">=" + string(s.Minimum), "<=" + string(s.Maximum), "length>=" + string(s.MinLength), "~=" + s.Pattern,
			}
			for _, rule := range rules {
				if !strings.HasSuffix(rule, "=") {
					line += " " + rule
				}
			}
			features = append(features, line)
		}
	}
	walk("", root)
	promise.Keep(t, "chart-values.txt", features)
}
