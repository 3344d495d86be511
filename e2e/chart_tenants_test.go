//go:build linux

package e2e

import (
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

type tenantValues struct {
	Name string `json:"name"`
	Root string `json:"root"`
	Role string `json:"role"`
}

var chartTenants = []tenantValues{
	{"team-a", "/teams/a", "writer"}, {"node", `/a b+c/100%/%2F?#"é"/$(HOME)`, "reader"},
}

func withTenants(t *testing.T, source string, tenants ...tenantValues) []string {
	list, err := json.Marshal(tenants)
	must(t, err)
	return []string{"--set", "tls.source=" + source, "--set-json", "tenants=" + string(list)}
}

func TestTheChartsJobMakesASecretForEachTenant(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	all, dir := render(t, "flatdfs", withTenants(t, "generate", chartTenants...)...), t.TempDir()
	var readable []string
	for _, o := range all.kind("Role") {
		if o.GetName() == "flatdfs-credentials" {
			readable = as[rbacv1.Role](t, o).Rules[1].ResourceNames
		}
	}
	for i, want := range chartTenants {
		// The container's command, with a folder in place of the Secrets, and unescaped as by the kubelet.
		args := all.pods(t)[all.kind("Job")[0].GetName()].InitContainers[i].Args
		args[slices.Index(args, "--secrets=flatdfs")] = "--dir=" + dir
		for i := range args {
			args[i] = strings.NewReplacer("$$", "$", "$(HOME)", "expanded").Replace(args[i])
		}
		var made []tenantValues
		must(t, json.Unmarshal([]byte(output(t, command(t, "", append(args, "--json")...))), &made))
		got := made[len(made)-1]
		if got.Name != "tenant-"+want.Name || got.Root != want.Root || got.Role != want.Role ||
			!slices.Contains(readable, "flatdfs-"+got.Name) {
			t.Errorf("for %v the Job makes %v, and may read %v", want, got, readable)
		}
	}
}

func TestCertManagerIsAskedForEachTenant(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	got := map[string][]string{} // by Secret: the common name, and the scheme, host and path of each URI
	for _, o := range render(t, "flatdfs", withTenants(t, "cert-manager", chartTenants...)...).kind("Certificate") {
		name, _, _ := unstructured.NestedString(o.Object, "spec", "commonName")
		secret, _, _ := unstructured.NestedString(o.Object, "spec", "secretName")
		uris, _, _ := unstructured.NestedStringSlice(o.Object, "spec", "uris")
		got[secret] = []string{name}
		for _, uri := range uris {
			u, err := url.Parse(uri)
			must(t, err)
			got[secret] = append(got[secret], u.Scheme, u.Host, u.Path)
		}
	}
	for _, want := range chartTenants {
		id := got["flatdfs-tenant-"+want.Name]
		if !slices.Equal(id, []string{"tenant-" + want.Role, "flatdfs", "", want.Root}) {
			t.Errorf("%v gets %v", want, id)
		}
	}
}

func TestTheChartRefusesTenantsThatCannotWork(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	good := chartTenants[0]
	for want, flags := range map[string][]string{
		"no authority to sign": withTenants(t, "existing", good),
		"two tenants":          withTenants(t, "generate", good, good),
		"/tenants/0/name":      withTenants(t, "generate", tenantValues{"A/b", "/a", "reader"}),
		"/tenants/0/root":      withTenants(t, "generate", tenantValues{"a", "a", "reader"}),
		"/tenants/0/role":      withTenants(t, "generate", tenantValues{"a", "/a", "admin"}),
		"a plain path":         withTenants(t, "cert-manager", tenantValues{"a", "/a/../b", "reader"}),
		"255 in each name": withTenants(t, "cert-manager",
			tenantValues{"a", "/" + strings.Repeat("a", 256), "reader"}),
	} {
		if out, err := helmTemplate(t, "flatdfs", flags...).CombinedOutput(); err == nil ||
			!strings.Contains(string(out), want) {
			t.Errorf("want a refusal with %q, got: %.300s", want, out)
		}
	}
}
