// Package metric holds what the servers' Prometheus metrics have in common.
package metric

import (
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Durations are the buckets of every histogram, in seconds.
var Durations = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10}

// Calls measures one kind of call to a server.
type Calls struct {
	durations prometheus.Observer
	errors    *prometheus.CounterVec
}

// NewCalls registers the call metrics of a server role. The function that it returns gives the Calls for one
// kind of call.
func NewCalls(r prometheus.Registerer, role string) func(kind string) Calls {
	durations := promauto.With(r).NewHistogramVec(prometheus.HistogramOpts{
		Name:    "flatdfs_" + role + "_call_duration_seconds",
		Help:    "Time from the arrival of a call until its answer is ready.",
		Buckets: Durations,
	}, []string{"kind"})
	errors := promauto.With(r).NewCounterVec(prometheus.CounterOpts{
		Name: "flatdfs_" + role + "_call_errors_total", Help: "Calls that were answered with an error.",
	}, []string{"kind", "code"})
	return func(kind string) Calls {
		c := Calls{durations.WithLabelValues(kind), errors.MustCurryWith(prometheus.Labels{"kind": kind})}
		// Create these series at zero. Prometheus's rate() would miss the first error of a series that starts at 1.
		for _, code := range []wire.Code{wire.Code_CODE_UNAVAILABLE, wire.Code_CODE_DAMAGED, wire.Code_CODE_NO_SPACE} {
			c.errorsWith(code)
		}
		return c
	}
}

func (c Calls) errorsWith(code wire.Code) prometheus.Counter {
	return c.errors.WithLabelValues(strings.ToLower(strings.TrimPrefix(code.String(), "CODE_")))
}

// Answered counts a call. failure may be nil.
func (c Calls) Answered(took time.Duration, failure *wire.Error) {
	if c.durations.Observe(took.Seconds()); failure != nil {
		c.errorsWith(failure.Code).Inc()
	}
}

// Sink takes the values that a collector reads at the moment of a scrape.
type Sink struct {
	To     chan<- prometheus.Metric
	Labels prometheus.Labels
}

// Gauge reports a value that may fall.
func (s Sink) Gauge(name, help string, value int64) { s.send(name, help, prometheus.GaugeValue, value) }

// Counter reports a value that only grows.
func (s Sink) Counter(name, help string, value int64) {
	s.send(name, help, prometheus.CounterValue, value)
}

// Flag reports 1 or 0.
func (s Sink) Flag(name, help string, set bool) {
	var value int64
	if set {
		value = 1
	}
	s.Gauge(name, help, value)
}

func (s Sink) send(name, help string, kind prometheus.ValueType, value int64) {
	s.To <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, s.Labels), kind, float64(value))
}

// Collector reads values when they are scraped. Which metrics it has may change from one scrape to the next.
type Collector func(Sink)

// Describe sends no descriptions, which makes this an unchecked collector: it may report any metrics.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect runs the function.
func (c Collector) Collect(to chan<- prometheus.Metric) { c(Sink{To: to}) }
