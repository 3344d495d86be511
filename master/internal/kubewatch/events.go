package kubewatch

import (
	"context"
	"net/http"
	"os"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/record"

	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// maxQueuedEvents bounds the events that wait to be sent to the API server. Further ones are dropped, and
// appear only in the master's log.
const maxQueuedEvents = 256

// Announce puts an Event on the chunkservers' StatefulSet.
func (w *Watch) Announce(e platform.Event) {
	select {
	case w.events <- e:
	default:
	}
}

func (w *Watch) sendEvents(ctx context.Context, broadcaster record.EventBroadcaster) {
	defer broadcaster.Shutdown()
	broadcaster.StartRecordingToSink(sink{w.api})
	host, _ := os.Hostname()
	recorder := broadcaster.NewRecorder(w.api.Scheme, corev1.EventSource{Component: "flatdfs-master", Host: host})
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-w.events:
			subject := w.chunkservers()
			for ; subject == nil; subject = w.chunkservers() {
				if retry.Sleep(ctx, time.Second) != nil {
					return
				}
			}
			kind := corev1.EventTypeNormal
			if e.Warning {
				kind = corev1.EventTypeWarning
			}
			recorder.Event(subject, kind, e.Reason, e.Message)
		}
	}
}

// sink is where the broadcaster writes, after it has merged repeats and limited the rate.
type sink struct{ api *kube.API }

func (s sink) Create(e *corev1.Event) (*corev1.Event, error) {
	return send(s.api.Do(http.MethodPost, "events").Body(e))
}

func (s sink) Update(e *corev1.Event) (*corev1.Event, error) {
	return send(s.api.Do(http.MethodPut, "events").Name(e.Name).Body(e))
}

func (s sink) Patch(e *corev1.Event, patch []byte) (*corev1.Event, error) {
	request := s.api.Core.Patch(types.StrategicMergePatchType).Namespace(s.api.Namespace)
	return send(request.Resource("events").Name(e.Name).Body(patch))
}

func send(request *rest.Request) (*corev1.Event, error) {
	stored := new(corev1.Event)
	return stored, request.Timeout(requestTimeout).Do(context.Background()).Into(stored)
}
