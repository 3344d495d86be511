//go:build linux

package e2e

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/util/validation"
)

func TestTheCSIDriverComesOnlyIfAsked(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	if all := render(t, "flatdfs"); len(all.kind("CSIDriver"))+len(all.kind("DaemonSet")) > 0 {
		t.Error("it is there by default")
	}
	all := render(t, "flatdfs", "--set", "csi.enabled=true")
	const without = ",csi.storageClass=null,csi.cache=null,csi.maxClaims=null,csi.kubeletDir=null,csi.images=null," +
		"csi.nodeSelector=null"
	if !reflect.DeepEqual(all, render(t, "flatdfs", "--set", "csi.enabled=true"+without)) {
		t.Error("the templates have other defaults than values.yaml")
	}
	parts := 0
	for _, pod := range all.pods(t) {
		for _, c := range pod.Containers {
			if c.Args[0] == "csi" {
				output(t, command(t, "", append(c.Args, "--help")...))
				parts++
			}
		}
	}
	if parts != 3 {
		t.Errorf("%d parts of the driver run", parts)
	}
}

func TestTheCSIDriversOfTwoReleasesShareNoName(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	long := strings.Repeat("x", 52)
	var names []string
	for _, at := range [][2]string{
		{"flatdfs", "flatdfs"}, {"flatdfs", "a"}, {"other", "a"}, {"flatdfs-a", "b"}, {"flatdfs", "a-b"},
		{long, long + "a"}, {long, long + "b"},
	} {
		for _, o := range render(t, at[0], "--namespace", at[1], "--set", "csi.enabled=true") {
			name := o.GetKind() + " " + o.GetNamespace() + "/" + o.GetName()
			isDriver := o.GetKind() == "CSIDriver"
			if slices.Contains(names, name) ||
				isDriver && (len(o.GetName()) > 63 || validation.IsDNS1123Subdomain(o.GetName()) != nil) {
				t.Errorf("%v has %s", at, name)
			}
			names = append(names, name)
		}
	}
	if !slices.Contains(names, "StorageClass /flatdfs") {
		t.Error("the README's StorageClass is missing")
	}
}
