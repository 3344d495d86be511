// Package kube tests the chart on a real Kubernetes. As root, this builds the image, starts
// a cluster of three nodes that has no link to the outside, runs the scenarios and cleans up:
//
//	go test -tags kube -v -timeout 90m ./e2e/kube
//
// With -kubeconfig, they run on that cluster instead. See docs/contributing.md.
package kube
