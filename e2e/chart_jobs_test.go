//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"
)

const withBackups = "backup.enabled=true,backup.existingClaim=b,serviceMonitor.enabled=true,alerts.enabled=true"

func TestEverythingThatTheChartRunsOnceHasADeadline(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	all, deadlines := render(t, "flatdfs", "--set", withBackups+",backup.deadlineSeconds=2000000"), map[string]*int64{}
	for _, o := range all.kind("CronJob") {
		spec := as[batchv1.CronJob](t, o).Spec
		deadlines[o.GetName()] = spec.JobTemplate.Spec.ActiveDeadlineSeconds
		deadlines["the start of "+o.GetName()] = spec.StartingDeadlineSeconds
	}
	for _, o := range all.kind("Job") {
		deadlines[o.GetName()] = as[batchv1.Job](t, o).Spec.ActiveDeadlineSeconds
	}
	for _, o := range all.kind("Pod") {
		deadlines[o.GetName()] = as[corev1.Pod](t, o).Spec.ActiveDeadlineSeconds
	}
	for name, deadline := range deadlines {
		if deadline == nil || *deadline < 60 || name == "flatdfs-backup" && *deadline != 2000000 {
			t.Errorf("%s lacks its deadline", name)
		}
	}
	if len(deadlines) != 6 {
		t.Errorf("found %v", deadlines)
	}
}

type alertRule struct {
	Alert, Expr, For    string
	Labels, Annotations map[string]string
}

// backupAlert also returns the file of all rules, as Prometheus would get it.
func backupAlert(t *testing.T, flags ...string) (rule alertRule, file []byte) {
	spec := render(t, "flatdfs", append(flags, "--set", withBackups)...).kind("PrometheusRule")[0].Object["spec"]
	type group struct {
		Name  string
		Rules []alertRule
	}
	rules := as[struct{ Groups []group }](t, spec).Groups[0].Rules
	i := slices.IndexFunc(rules, func(r alertRule) bool { return r.Alert == "FlatDFSBackupTooOld" })
	if i < 0 {
		t.Fatal("no alert is about backups")
	}
	file, err := yaml.Marshal(spec)
	must(t, err)
	return rules[i], file
}

func TestTheBackupAlertFollowsTheSchedule(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for value, hours := range map[string]int{
		"schedule=*/10 * * * *": 3, "schedule=30 2 * * *": 49, "schedule=0 0 ? * 0": 337, "schedule=0 0 1 * *": 1489,
		"schedule=@daily": 49, "schedule=@every 5h30m": 13, "deadlineSeconds=7200": 4, "maxAgeSeconds=3600000": 1000,
	} {
		rule, _ := backupAlert(t, "--set", "backup."+value)
		wantIn(t, rule.Expr, fmt.Sprintf(`{namespace="ns",cronjob="flatdfs-backup"} < %d)`, hours*3600))
		_, anchor, _ := strings.Cut(rule.Annotations["runbook_url"], "#")
		if !slices.Contains(anchors(t, "../docs/operations.md"), anchor) {
			t.Errorf("there is no runbook at #%s", anchor)
		}
	}
}

func TestTheBackupAlertInPrometheus(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is not installed")
	}
	t.Parallel()
	_, rules := backupAlert(t)
	series := func(name, namespace, values string) string {
		return fmt.Sprintf(`{series: 'kube_cronjob_%s{namespace="%s",cronjob="flatdfs-backup"}', values: "%s"},`,
			name, namespace, values)
	}
	// There is a sample each minute, from the time 0.
	created, success := series("created", "ns", "0x600"), "status_last_successful_time"
	tests := "rule_files: [rules.yaml]\ntests:\n"
	for _, c := range []struct {
		name, input, at string
		fires           bool
	}{
		{"backups succeed", created + series(success, "ns", "0+60x600"), "9h", false},
		{"one has failed", created + series(success, "ns", "3600x600"), "3h30m", false},
		{"they have stopped", created + series(success, "ns", "3600x600"), "4h20m", true},
		{"the first is to come", created, "2h", false},
		{"none ever succeeded", created, "3h20m", true},
		{"only another release has some", created + series(success, "other", "0+60x600"), "3h20m", true},
		{"nothing has the metrics", "", "20m", true},
		{"the metrics have ended", series(success, "ns", "0+60x60"), "1h30m", true},
	} {
		want := map[bool]string{true: `{labels: "{}", value: 1}`}[c.fires]
		tests += fmt.Sprintf("- {name: %s, interval: 1m, input_series: [%s], promql_expr_test: [{eval_time: %s, "+
			`expr: 'count(ALERTS{alertname="FlatDFSBackupTooOld",alertstate="firing",namespace="ns"})', `+
			"exp_samples: [%s]}]}\n", c.name, c.input, c.at, want)
	}
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/rules.yaml", rules, 0o600))
	must(t, os.WriteFile(dir+"/tests.yaml", []byte(tests), 0o600))
	if out, err := exec.Command("promtool", "test", "rules", dir+"/tests.yaml").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestTheMirrorNeedsOneTargetAndHasAnAlert(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	wantIn(t, wantExit(t, 1, helmTemplate(t, "flatdfs", "--set", "mirror.enabled=true")), "mirror.existingClaim")
	_, rules := backupAlert(t, "--set", "mirror.enabled=true,mirror.existingClaim=m,mirror.maxAgeSeconds=7200000")
	wantIn(t, strings.Join(strings.Fields(string(rules)), " "), "FlatDFSMirrorTooOld",
		`cronjob="flatdfs-mirror"} < 7200000)`, "#the-mirror-is-too-old")
	if !slices.Contains(anchors(t, "../docs/operations.md"), "the-mirror-is-too-old") {
		t.Error("it has no runbook")
	}
}
