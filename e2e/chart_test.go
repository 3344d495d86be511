//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/yaml"
)

const chart = "../charts/flatdfs"

// variants turn on each option of the chart at least once.
var variants = map[string][]string{
	"default":  nil,
	"one node": {"--values", chart + "/values-one-node.yaml"},
	"no root": {
		"--set", "chunkserver.disks.shareAsRoot=false,chunkserver.disks.count=3,runAsUser=null,readZones=false",
	},
	"tenants": {"--set", "tenants[0].name=a,tenants[0].root=/a,tenants[0].role=reader"},
	"s3":      {"--set", "s3.enabled=true,s3.keysSecret=k,s3.ingress.host=s3.test,s3.ingress.annotations.a=b"},
	"external": {
		"--set", "etcd.external.endpoints={https://a:2379,https://b:2379},etcd.external.secretName=e," +
			"tls.source=existing,tls.secrets.node=n,backup.enabled=true,backup.existingClaim=b",
	},
	"extras": {"--set", "tls.source=cert-manager,serviceMonitor.enabled=true,serviceMonitor.labels.a=b," +
		"alerts.enabled=true,alerts.labels.a=b,dashboard.enabled=true,backup.enabled=true," +
		"mirror.enabled=true,mirror.target=flatdfs://a:7400/b,mirror.targetSecret=m," +
		"backup.existingClaim=b,image.pullSecrets={s}," +
		"podLabels.c=d,podAnnotations.e=f,priorityClassName=p,master.spread=required," +
		"master.nodeSelector.g=h,master.tolerations[0].operator=Exists,image.tag=20261221," +
		"chunkserver.extraArgs={--scrub-rate=1MiB},networkPolicy.clients[0].namespaceSelector.matchLabels.i=j," +
		"chunkserver.disks.size=1.5Ti"},
}

func helmTemplate(t *testing.T, release string, flags ...string) *exec.Cmd {
	if _, err := exec.LookPath("helm"); err != nil {
		t.Skip("helm is not installed")
	}
	return exec.Command("helm", append([]string{"template", release, chart, "--namespace", "ns"}, flags...)...)
}

type objects []*unstructured.Unstructured

func render(t *testing.T, release string, flags ...string) objects {
	t.Helper()
	return parseObjects(t, output(t, helmTemplate(t, release, flags...)))
}

func parseObjects(t *testing.T, manifest string) (all objects) {
	t.Helper()
	for document := range strings.SplitSeq(manifest, "\n---\n") {
		o := new(unstructured.Unstructured)
		if must(t, yaml.UnmarshalStrict([]byte(document), &o.Object)); o.Object != nil {
			all = append(all, o)
		}
	}
	return all
}

// as converts value to T, and fails the test if it has a field that T lacks.
func as[T any](t *testing.T, value any) (typed T) {
	t.Helper()
	data, err := json.Marshal(value)
	must(t, err)
	must(t, yaml.UnmarshalStrict(data, &typed))
	return typed
}

func (all objects) kind(kind string) objects {
	return slices.DeleteFunc(slices.Clone(all), func(o *unstructured.Unstructured) bool { return o.GetKind() != kind })
}

func (all objects) pods(t *testing.T) map[string]corev1.PodSpec {
	pods := map[string]corev1.PodSpec{}
	for _, o := range all {
		for _, path := range []string{"spec", "spec.template.spec", "spec.jobTemplate.spec.template.spec"} {
			if spec, _, _ := unstructured.NestedMap(o.Object, strings.Split(path, ".")...); spec["containers"] != nil {
				pods[o.GetName()] = as[corev1.PodSpec](t, spec)
			}
		}
	}
	return pods
}

func TestEveryPodOfTheChartIsLockedDownAndHasFlagsThatExist(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for variant, flags := range variants {
		var roots []string
		for name, pod := range render(t, "flatdfs", flags...).pods(t) {
			complain := func(format string, args ...any) {
				t.Errorf("%s, %s: %s", variant, name, fmt.Sprintf(format, args...))
			}
			s := pod.SecurityContext
			if !*s.RunAsNonRoot || s.SeccompProfile.Type != corev1.SeccompProfileTypeRuntimeDefault ||
				*pod.EnableServiceLinks {
				complain("the pod has %+v", s)
			}
			if hasToken := pod.AutomountServiceAccountToken == nil; hasToken != (pod.ServiceAccountName != "") {
				complain("it has a token and no need of one")
			}
			for _, c := range slices.Concat(pod.InitContainers, pod.Containers) {
				s := c.SecurityContext
				if s.RunAsUser != nil || s.Capabilities.Add != nil {
					roots = append(roots, c.Name)
				}
				if s.Privileged != nil || *s.AllowPrivilegeEscalation || !*s.ReadOnlyRootFilesystem ||
					s.Capabilities.Drop[0] != "ALL" {
					complain("%s has %+v", c.Name, s)
				}
				if !slices.Contains([]string{"flatdfs:0.1.0", "flatdfs:20261221"}, c.Image) ||
					c.Resources.Requests.Memory().IsZero() {
					complain("%s has the image %s and %v", c.Name, c.Image, c.Resources)
				}
				// Flags and their values are parsed before help is given.
				output(t, command(t, "", append(c.Args, "--help")...))
				if c.LivenessProbe == nil {
					continue
				}
				limit := corev1.EnvVar{
					Name: "GOMEMLIMIT", Value: fmt.Sprint(c.Resources.Limits.Memory().Value() * 9 / 10),
				}
				if !slices.Contains(c.Env, limit) || c.ReadinessProbe == nil {
					complain("want %v in %v, and a readiness probe", limit, c.Env)
				}
			}
		}
		wantRoot := variant != "no root" && variant != "one node"
		if wantRoot != slices.Equal(roots, []string{"share-disks"}) || !wantRoot && roots != nil {
			t.Errorf("%s: %v run as root", variant, roots)
		}
	}
}

func TestAnUpgradeOfTheChartChangesNothingImmutable(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	first := output(t, helmTemplate(t, "flatdfs"))
	if output(t, helmTemplate(t, "flatdfs")) != first || len(render(t, "flatdfs").kind("Secret")) > 0 {
		t.Error("rendering makes something up")
	}
	dir := t.TempDir()
	output(t, exec.Command("helm", "package", chart,
		"--version", "9.9.9", "--app-version", "9.9.9", "--destination", dir))
	before := render(t, "flatdfs")
	next := helmTemplate(t, "flatdfs", "--set", "podLabels.a=b,chunkserver.replicas=5,chunkserver.disks.size=1Ti,"+
		"chunkserver.disks.firstSize=100Gi,etcd.size=30Gi,etcd.firstSize=20Gi")
	next.Args[3] = dir + "/flatdfs-9.9.9.tgz"
	after := parseObjects(t, output(t, next))
	for i, o := range before.kind("StatefulSet") {
		was, is := as[appsv1.StatefulSet](t, o).Spec, as[appsv1.StatefulSet](t, after.kind("StatefulSet")[i]).Spec
		if reflect.DeepEqual(was.Template, is.Template) {
			t.Errorf("%s would not roll", o.GetName())
		}
		if is.Replicas, is.Template = was.Replicas, was.Template; !reflect.DeepEqual(was, is) {
			t.Errorf("%s changes from\n%+v to\n%+v", o.GetName(), was, is)
		}
	}
	was := as[appsv1.Deployment](t, before.kind("Deployment")[0])
	is := as[appsv1.Deployment](t, after.kind("Deployment")[0])
	if !reflect.DeepEqual(was.Spec.Selector, is.Spec.Selector) ||
		before.kind("Job")[0].GetName() == after.kind("Job")[0].GetName() {
		t.Error("the masters' selector changes, or the Job does under its old name")
	}
}

func TestTheChartsNamesFitWhateverTheRelease(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for _, release := range []string{"a", "123", "my.files", strings.Repeat("x", 53)} {
		for _, o := range render(t, release, "--set", "backup.enabled=true,backup.existingClaim=b") {
			limit := map[string]int{"StatefulSet": 52, "CronJob": 52, "Service": 63, "Job": 63}[o.GetKind()]
			if limit > 0 && (len(o.GetName()) > limit || validation.IsDNS1035Label(o.GetName()) != nil) ||
				o.GetLabels()["app.kubernetes.io/instance"] != release {
				t.Errorf("%s %q, with the labels %v", o.GetKind(), o.GetName(), o.GetLabels())
			}
		}
	}
}

func TestBudgetsAllowOnlyEvictionsThatKeepDataAvailable(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for set, want := range map[string]string{
		"copies=3":                          "chunkserver 1, etcd 1, master 1",
		"copies=1":                          "chunkserver 0, etcd 1, master 1",
		"minCopies=3":                       "chunkserver 0, etcd 1, master 1",
		"copies=2,chunkserver.replicas=2":   "chunkserver 0, etcd 1, master 1",
		"etcd.replicas=1,master.replicas=1": "chunkserver 1, etcd 0, master 0",
	} {
		var got []string
		for _, o := range render(t, "flatdfs", "--set", set).kind("PodDisruptionBudget") {
			most, _, _ := unstructured.NestedFieldNoCopy(o.Object, "spec", "maxUnavailable")
			got = append(got, fmt.Sprint(strings.TrimPrefix(o.GetName(), "flatdfs-"), " ", most))
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("%s: got %v, want %s", set, got, want)
		}
	}
}

func TestCertManagerIsAskedForWhatServersAccept(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	var got []string
	values := "tls.source=cert-manager,tls.certManager.issuerRef.name=mine,tls.secrets.reader=r"
	for _, o := range render(t, "flatdfs", "--set", values).kind("Certificate") {
		spec, _, _ := unstructured.NestedMap(o.Object, "spec")
		got = append(got, fmt.Sprintf("%v %v %v %v",
			spec["commonName"], spec["secretName"], spec["dnsNames"], spec["usages"]))
	}
	if want := []string{
		"node flatdfs-node [flatdfs] [digital signature client auth server auth]",
		"admin flatdfs-admin <nil> [digital signature client auth]",
		"writer flatdfs-writer <nil> [digital signature client auth]", "reader r <nil> [digital signature client auth]",
	}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestTheChartRefusesValuesThatCannotWork(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for set, want := range map[string]string{
		"chunkserver.replicas=2":                "3 copies need as many chunkservers",
		"chunkservers.replicas=5":               "chunkservers",
		"chunkserver.disks.size=100GB":          "/chunkserver/disks/size",
		"chunkserver.disks.mode=Block":          "/chunkserver/disks/mode",
		"etcd.replicas=2":                       "/etcd/replicas",
		"etcd.size=500Mi":                       "etcd.size must be",
		"etcd.external.endpoints={a:1}":         "/etcd/external/endpoints",
		"etcd.external.endpoints={https://a:1}": "etcd.external.secretName",
		"chunkserver.disks.wipe=disk-0":         "/chunkserver/disks/wipe",
		"minCopies=4":                           "minCopies cannot",
		"alerts.enabled=true":                   "serviceMonitor.enabled",
		"backup.enabled=true":                   "backup.existingClaim",
		"tls.secrets.node=mine":                 "also set tls.source",
		"runAsUser=null":                        "must know the user",
		"master.resources.limits.memory=":       "/master/resources/limits/memory",
	} {
		out, err := helmTemplate(t, "flatdfs", "--set", set).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%s: want a refusal with %q, got: %.300s", set, want, out)
		}
	}
}

func TestAlertsAndDashboardAreRenderedForTheRelease(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	all := render(t, "files", "--set", "serviceMonitor.enabled=true,alerts.enabled=true,"+
		"alerts.runbookURL=https://wiki/run,dashboard.enabled=true")
	isScraped := func(o *unstructured.Unstructured) bool { return strings.HasSuffix(o.GetName(), "-servers") }
	scrapedService := all.kind("Service")[slices.IndexFunc(all.kind("Service"), isScraped)]
	groups, _, _ := unstructured.NestedSlice(all.kind("PrometheusRule")[0].Object, "spec", "groups")
	rules, _, _ := unstructured.NestedSlice(groups[0].(map[string]any), "rules")
	for _, rule := range rules {
		wantIn(t, fmt.Sprint(rule), fmt.Sprintf(`{namespace="ns",job=%q`, scrapedService.GetName()),
			"runbook_url:https://wiki/run#", "namespace:ns")
	}
	board := as[corev1.ConfigMap](t, all.kind("ConfigMap")[0])
	if len(rules) == 0 || !json.Valid([]byte(board.Data["flatdfs.json"])) {
		t.Errorf("there are %d rules, and the dashboard is %.100q", len(rules), board.Data)
	}
}

func TestTheChartWorksAsADependency(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	template := func(dependencies, values string) *exec.Cmd {
		cmd, parent := helmTemplate(t, "app"), t.TempDir()
		must(t, os.CopyFS(parent+"/charts/flatdfs", os.DirFS(chart)))
		must(t, os.WriteFile(parent+"/values.yaml", []byte(values), 0o600))
		must(t, os.WriteFile(parent+"/Chart.yaml",
			fmt.Appendf(nil, "{apiVersion: v2, name: app, version: 1.0.0, dependencies: [%s]}", dependencies), 0o600))
		cmd.Args[3] = parent
		return cmd
	}
	const (
		plain   = `{name: flatdfs, version: "*", condition: flatdfs.enabled}`
		aliased = `{name: flatdfs, version: "*", alias: fileStore, condition: fileStore.enabled, tags: [storage]}`
		global  = "global: {storageClass: theirs, imageRegistry: theirs, image: {tag: theirs}, copies: many}, "
	)
	alone := render(t, "app", "--set", "chunkserver.replicas=4")
	for _, c := range []struct {
		dependency, values string
		enabled            bool
	}{
		{plain, "flatdfs: {enabled: true, global: {a: b}, chunkserver: {replicas: 4}}", true},
		{plain, "flatdfs: {enabled: false}", false},
		{aliased, "fileStore: {enabled: true, tags: {storage: true}, chunkserver: {replicas: 4}}", true},
		{aliased, "tags: {storage: true}, fileStore: {chunkserver: {replicas: 4}}", true},
		{aliased, "tags: {storage: false}", false},
	} {
		all := parseObjects(t, output(t, template(c.dependency, "{"+global+c.values+"}")))
		if !c.enabled && len(all) == 0 {
			continue
		}
		same := func(a, b *unstructured.Unstructured) bool {
			return a.GetName() == b.GetName() && reflect.DeepEqual(a.Object["spec"], b.Object["spec"])
		}
		if !c.enabled || !slices.EqualFunc(all, alone, same) {
			t.Errorf("%s: %d objects, which are not those of the chart alone", c.values, len(all))
		}
	}
	out, _ := template(plain+", "+aliased, "").CombinedOutput()
	wantIn(t, string(out), "a dependency twice")
}

func TestTheMastersKeepTheFormatOnlyIfAsked(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for _, keep := range []bool{false, true} {
		master := render(t, "flatdfs", "--set", fmt.Sprint("master.keepFormat=", keep)).pods(t)["flatdfs-master"]
		if args := master.Containers[0].Args; slices.Contains(args, "--keep-format") != keep {
			t.Errorf("with keepFormat=%t, a master has %q", keep, args)
		}
	}
}

// With --reuse-values, Helm leaves out the defaults of the new chart.
func TestTheChartNeedsNoValueThatIsNewerThanItsFirstRelease(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	const without = "chunkserver.disks.wipe=null,backup.deadlineSeconds=null,backup.maxAgeSeconds=null," +
		"tenants=null,master.keepFormat=null,csi=null,s3=null,mirror.schedule=null,mirror.volume=null," +
		"mirror.keep=null,mirror.deadlineSeconds=null,mirror.maxAgeSeconds=null,mirror.memory=null"
	all := variants["extras"]
	reused := slices.Concat(all, []string{"--set", without})
	if !reflect.DeepEqual(render(t, "flatdfs", all...), render(t, "flatdfs", reused...)) {
		t.Error("the templates have other defaults than values.yaml")
	}
}

// chunkserverEnv resolves the variables of a chunkserver that are about its disks, as the kubelet would.
func (all objects) chunkserverEnv(t *testing.T) (env []string) {
	for _, v := range all.pods(t)["flatdfs-chunkserver"].Containers[0].Env {
		if v.Name == "FLATDFS_FORMAT_UNKNOWN" {
			env = append(env, v.Name+"="+v.Value)
		}
		if v.ValueFrom == nil {
			continue
		}
		for _, o := range all.kind("ConfigMap") {
			if ref := v.ValueFrom.ConfigMapKeyRef; ref != nil && ref.Name == o.GetName() {
				env = append(env, v.Name+"="+as[corev1.ConfigMap](t, o).Data[ref.Key])
			}
		}
	}
	return env
}

func TestTheChartFormatsItsClaimsAndWipesOneWithoutARestartOfTheRest(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	before := render(t, "flatdfs")
	if env := render(t, "flatdfs", "--set", "chunkserver.disks.mode=file").chunkserverEnv(t); env != nil {
		t.Errorf("a file starts as zeros, so it needs no %v", env)
	}
	c := newCluster(t, shape{chunkservers: 2, replicas: 2})
	c.randomVolume(0, "")
	image, second := c.randomVolume(1, "XFSB"), c.chunkservers[1]
	second.set("--name", "flatdfs-chunkserver-1")
	for _, p := range c.chunkservers {
		p.args = slices.Concat([]string{"env"}, before.chunkserverEnv(t), p.args)
	}
	order := regexp.MustCompile(`flatdfs-chunkserver-1:\S+`).FindString(c.refusal(1, image))
	after := render(t, "flatdfs", "--set", "chunkserver.disks.wipe="+order)
	if !reflect.DeepEqual(before.kind("StatefulSet"), after.kind("StatefulSet")) {
		t.Error("a wipe restarts every chunkserver")
	}
	second.args = slices.Concat([]string{"env"}, after.chunkserverEnv(t), second.args)
	c.start()
	sample{"/f", 10, 100}.write(t, c.dial()).check(t, c.dial())
}
