package kubewatch

import (
	"context"
	"fmt"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/types"

	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// growRetry is how long a claim that could not be enlarged is left alone.
const growRetry = time.Minute

// grower enlarges PersistentVolumeClaims to the size in the chart's values. A StatefulSet cannot do that
// itself, since its claim templates are immutable.
type grower struct {
	*Watch
	tried map[string]attempt // by claim
}

type attempt struct {
	size string
	at   time.Time
}

func newGrower(w *Watch) *grower { return &grower{w, map[string]attempt{}} }

func (g *grower) step(ctx context.Context) {
	for _, set := range g.own(all[*appsv1.StatefulSet](g.sets)) {
		size, err := resource.ParseQuantity(set.Annotations[kube.VolumeSizeAnnotation])
		if err != nil {
			continue
		}
		for ordinal := range replicas(set) {
			for _, template := range set.Spec.VolumeClaimTemplates {
				claim := one[*corev1.PersistentVolumeClaim](g.Watch, g.claims, template.Name+"-"+podName(set, ordinal))
				// A volume may be larger than was asked for, as local ones often are.
				if claim != nil && claim.Status.Phase == corev1.ClaimBound &&
					claim.Spec.Resources.Requests.Storage().Cmp(size) < 0 &&
					claim.Status.Capacity.Storage().Cmp(size) < 0 {
					g.grow(ctx, claim.Name, size.String())
				}
			}
		}
	}
}

func (g *grower) grow(ctx context.Context, claim, size string) {
	if last := g.tried[claim]; last.size == size && time.Since(last.at) < growRetry {
		return
	}
	g.tried[claim] = attempt{size, time.Now()}
	patch := fmt.Appendf(nil, `{"spec":{"resources":{"requests":{"storage":%q}}}}`, size)
	request := g.api.Core.Patch(types.MergePatchType).Namespace(g.api.Namespace).Resource("persistentvolumeclaims")
	err := request.Name(claim).Body(patch).Timeout(requestTimeout).Do(ctx).Error()
	e := platform.Event{Reason: "VolumeGrowing", Message: fmt.Sprintf("the claim %s now asks for %s", claim, size)}
	if err != nil {
		e = platform.Event{
			Reason:  "VolumeNotGrown",
			Message: fmt.Sprintf("the claim %s cannot be enlarged to %s: %v", claim, size, err),
			Warning: true,
		}
	}
	g.log.Info(e.Message, "event", e.Reason)
	g.Announce(e)
}
