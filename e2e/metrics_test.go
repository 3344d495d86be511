//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	prommodel "github.com/prometheus/common/model"
	"sigs.k8s.io/yaml"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/promise"
)

func httpGet(t testing.TB, url string) (code int, body string) {
	t.Helper()
	reply, err := http.Get(url)
	must(t, err)
	defer reply.Body.Close()
	data, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, string(data)
}

func readText(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// serveHTTP gives every server an address for --http. Call it before the start.
func (c *cluster) serveHTTP() map[*process]string {
	urls := map[*process]string{}
	for _, p := range c.all() {
		address := freeAddress(c.t)
		p.set("--http", address)
		urls[p] = "http://" + address
	}
	return urls
}

// scraped holds the metrics of all servers, by name.
type scraped map[string]*dto.MetricFamily

func scrape(t *testing.T, urls map[*process]string) scraped {
	all := scraped{}
	for p, url := range urls {
		if p.cmd == nil {
			continue
		}
		_, text := httpGet(t, url+"/metrics")
		if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
			t.Fatalf("%s breaks the conventions: %v %v", nameOf(p), problems, err)
		}
		parser := expfmt.NewTextParser(prommodel.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(text))
		must(t, err)
		for name, family := range families {
			family.Metric, all[name] = append(family.Metric, all[name].GetMetric()...), family
		}
	}
	return all
}

// sum adds up the series of a metric that have a label with that value, or all series if value is "". For a
// histogram it adds up the counts.
func (s scraped) sum(name, value string) (total float64) {
	for _, m := range s[name].GetMetric() {
		if value == "" || slices.ContainsFunc(m.Label, func(l *dto.LabelPair) bool { return l.GetValue() == value }) {
			total += m.GetGauge().GetValue() + m.GetCounter().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return total
}

func TestMetricsFollowWhatHappensAndLogsStayQuiet(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{
		masters: 2, chunkservers: 2, replicas: 2, secure: true,
		masterFlags:      []string{"--log-format", "json"},
		chunkserverFlags: []string{"--scrub-interval", "1s"},
	})
	urls := c.serveHTTP()
	c.start()
	c.await("a standby", func(s *client.Status) bool { return len(s.Standbys) == 1 })
	sdk := c.dial()
	files := sample{"/private", 100, 4096}.write(t, sdk)
	for range 3 { // a slow answer sends a reader to the other copy, so only the third read is sure to find a cache
		files.check(t, sdk)
	}
	wantIn(t, c.fails("stat", "/absent"), "no such file")
	must(t, sdk.CreateVolume(t.Context(), "/team", client.WithQuota(1000), client.WithMaxFiles(10)))
	must(t, sdk.Mkdir(t.Context(), "/team/d", 0o755))
	// Labels would be invalid or the same if these were replaced, or escaped in the simplest way.
	for _, odd := range []string{"/\xfe", "/\xff", `/\xff`, "/\x1b"} {
		must(t, sdk.CreateVolume(t.Context(), odd, client.WithMaxFiles(7)))
	}
	type bounds struct {
		name, label string
		least, most float64
	}
	expect := func(all ...bounds) (s scraped) {
		eventually(t, "the metrics", func() (err error) {
			s = scrape(t, urls)
			for _, b := range all {
				if got := s.sum("flatdfs_"+b.name, b.label); got < b.least || got > b.most {
					err = errors.Join(err, fmt.Errorf("%+v is %v", b, got))
				}
			}
			return err
		})
		return s
	}
	const stored, many = 2 * 100 * 4096, 1e18
	metrics := expect(
		bounds{"master_leader", "", 1, 1}, bounds{"standby_masters", "", 1, 1},
		bounds{"writable", "", 1, 1}, bounds{"disks", "up", 2, 2},
		bounds{"files", "", 100, 100}, bounds{"under_replicated_blocks", "", 0, 0},
		bounds{"writable_used_bytes", "", stored, 2 * stored},
		bounds{"master_call_duration_seconds", "change", 100, 200},
		bounds{"master_call_duration_seconds", "read", 301, 500},
		bounds{"master_call_errors_total", "not_exist", 1, 1}, bounds{"master_log_write_duration_seconds", "", 1, many},
		bounds{"chunkserver_call_duration_seconds", "write", 200, 400},
		bounds{"chunkserver_cache_hits_total", "", 100, 400},
		bounds{"disk_stored_bytes_total", "", stored, 2 * stored},
		bounds{"disk_written_bytes_total", "", stored + 1, many},
		bounds{"disk_scrubbed_bytes_total", "", stored, many}, bounds{"disk_scrubs_total", "", 2, many},
		bounds{"credentials_expiry_timestamp_seconds", "", 5 * float64(time.Now().Unix()), many},
		bounds{"credentials_expiring", "", 0, 0},
		bounds{"namespace_format", "", 2, 2}, bounds{"namespace_format_held", "", 0, 0}, bounds{"volumes", "", 6, 6},
		bounds{"volume_used_bytes", "/", 100 * 4096, 100 * 4096}, bounds{"volume_quota_bytes", "/team", 1000, 1000},
		bounds{"volume_files", "/team", 1, 1}, bounds{"volume_max_files", "/team", 10, 10},
		bounds{"volume_max_files", `"/\xff"`, 7, 7}, bounds{"volume_max_files", `/\xff`, 7, 7},
		bounds{"volume_max_files", `"/\x1b"`, 7, 7},
	)
	metrics.arePromised(t)
	metrics.coverTheChart(t)

	leader, standby := c.leader()
	eventually(t, "the verdict", func() error {
		if _, page := httpGet(t, urls[standby]); !strings.Contains(page, "Your data is safe") {
			return errors.New(page)
		}
		return nil
	})
	for _, p := range []*process{leader, standby} {
		_, page := httpGet(t, urls[p])
		if wantIn(t, page, leader.address, standby.address); strings.Contains(page, "private") {
			t.Error("the status page shows a name")
		}
		if code, _ := httpGet(t, urls[p]+"/files"); code != http.StatusNotFound {
			t.Errorf("a master answers %d for the file browser", code)
		}
		for line := range strings.Lines(p.output()) {
			if !json.Valid([]byte(line)) {
				t.Errorf("this is not JSON: %s", line)
			}
		}
	}
	for _, p := range c.all() {
		if log := p.output(); strings.Count(log, "\n") > 5 {
			t.Errorf("%s is not quiet:\n%s", nameOf(p), log)
		}
	}

	_ = c.chunkservers[0].stop(syscall.SIGTERM)
	expect(bounds{"under_replicated_blocks", "", 100, 100}, bounds{"writable", "", 0, 0}, bounds{"disks", "down", 1, 1})
	eventually(t, "a line in the log", func() error {
		if !strings.Contains(leader.output(), "a disk is down") {
			return errors.New(leader.output())
		}
		return nil
	})
}

func TestTheVolumeAlertInPrometheus(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is not installed")
	}
	t.Parallel()
	var input string
	for path, values := range map[string][4]int{
		"/bytes": {90, 100, 1, 0}, "/files": {1, 100, 9, 10}, "/both": {100, 100, 10, 10},
		"/roomy": {70, 100, 7, 10}, "/unlimited": {90, 0, 9, 0},
	} {
		for i, name := range []string{"used_bytes", "quota_bytes", "files", "max_files"} {
			input += fmt.Sprintf(`{series: 'flatdfs_volume_%s{job="flatdfs-servers",path="%s"}', values: "%dx30"},`,
				name, path, values[i])
		}
	}
	tests := "rule_files: [rules.yaml]\ntests: [{interval: 1m, input_series: [" + input + "], promql_expr_test: [" +
		`{eval_time: 20m, expr: 'count by (path) (ALERTS{alertname="FlatDFSVolumeFilling",alertstate="firing"})', ` +
		`exp_samples: [{labels: '{path="/bytes"}', value: 1}, {labels: '{path="/files"}', value: 1}, ` +
		`{labels: '{path="/both"}', value: 1}]}]}]`
	dir := t.TempDir()
	must(t, os.WriteFile(dir+"/rules.yaml", []byte(readText(t, chart+"/files/alerts.yaml")), 0o600))
	must(t, os.WriteFile(dir+"/tests.yaml", []byte(tests), 0o600))
	if out, err := exec.Command("promtool", "test", "rules", dir+"/tests.yaml").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

func (s scraped) arePromised(t *testing.T) {
	var features []string
	manual := readText(t, "../docs/monitoring.md")
	for name, family := range s {
		if !strings.HasPrefix(name, "flatdfs_") {
			continue
		}
		line := name + " " + strings.ToLower(family.GetType().String())
		for _, label := range family.Metric[0].Label {
			line += " " + label.GetName()
		}
		if features = append(features, line); !strings.Contains(manual, "`"+strings.TrimPrefix(name, "flatdfs_")+"`") {
			t.Errorf("the manual lacks %s", name)
		}
	}
	promise.Keep(t, "../promised/metrics.txt", features)
}

func (s scraped) coverTheChart(t *testing.T) {
	alerts := readText(t, chart+"/files/alerts.yaml")
	for _, text := range []string{alerts, readText(t, chart+"/files/dashboard.json")} {
		names := regexp.MustCompile(`\b(flatdfs|process|go)_\w+`).FindAllString(text, -1)
		for _, name := range names {
			histogram := s[strings.TrimSuffix(strings.TrimSuffix(name, "_bucket"), "_count")]
			if s[name] == nil && histogram.GetType() != dto.MetricType_HISTOGRAM {
				t.Errorf("the chart names %s, which no server has", name)
			}
		}
		if len(names) == 0 {
			t.Error("the chart names no metric")
		}
	}
	var file struct {
		Groups []struct {
			Rules []struct {
				Alert       string
				Annotations map[string]string
			}
		}
	}
	must(t, yaml.Unmarshal([]byte(alerts), &file))
	for _, rule := range file.Groups[0].Rules {
		_, anchor, _ := strings.Cut(rule.Annotations["runbook_url"], "/docs/operations.md#")
		if !slices.Contains(anchors(t, "../docs/operations.md"), anchor) {
			t.Errorf("%s has no runbook", rule.Alert)
		}
	}
}
