package kube

import (
	"context"
	"crypto/rand"
	"fmt"
	"io/fs"
	"net/http"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/flatdfs/flatdfs/internal/creds"
)

const secretTimeout = 15 * time.Second

// Secrets is a creds.Store in which each name, after a prefix, is a TLS Secret.
type Secrets struct {
	API    *API
	Prefix string
}

func (s Secrets) get(ctx context.Context, name string) (*corev1.Secret, error) {
	secret := new(corev1.Secret)
	err := s.API.Do(http.MethodGet, "secrets").Name(s.Prefix + name).Timeout(secretTimeout).Do(ctx).Into(secret)
	if apierrors.IsNotFound(err) {
		err = fmt.Errorf("the Secret %s/%s: %w", s.API.Namespace, s.Prefix+name, fs.ErrNotExist)
	}
	return secret, err
}

// Get returns the credentials in a Secret.
func (s Secrets) Get(ctx context.Context, name string) (creds.PEM, error) {
	secret, err := s.get(ctx, name)
	return creds.Named(secret.Data), err
}

// Create makes a Secret that no Helm release owns, so that it outlives an uninstall as the claims do.
func (s Secrets) Create(ctx context.Context, name string, files creds.PEM) error {
	return s.API.Do(http.MethodPost, "secrets").Body(&corev1.Secret{
		ObjectMeta: s.metadata(name),
		Type:       corev1.SecretTypeTLS, Data: files.ByName(),
	}).Timeout(secretTimeout).Do(ctx).Error()
}

// Replace keeps whatever labels and annotations others have put on the Secret.
func (s Secrets) Replace(ctx context.Context, name string, files creds.PEM) error {
	secret, err := s.get(ctx, name)
	if err != nil {
		return err
	}
	secret.Data = files.ByName()
	return s.API.Do(http.MethodPut, "secrets").Name(secret.Name).Body(secret).Timeout(secretTimeout).Do(ctx).Error()
}

// EnsureS3Key makes a Secret with a key pair, under the names that clients of S3 read, unless it exists.
func (s Secrets) EnsureS3Key(ctx context.Context) error {
	err := s.API.Do(http.MethodPost, "secrets").Body(&corev1.Secret{
		ObjectMeta: s.metadata("s3-key"),
		StringData: map[string]string{
			"AWS_ACCESS_KEY_ID": rand.Text(), "AWS_SECRET_ACCESS_KEY": rand.Text() + rand.Text(),
		},
	}).Timeout(secretTimeout).Do(ctx).Error()
	if apierrors.IsAlreadyExists(err) {
		return nil
	}
	return err
}

func (s Secrets) metadata(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{
		Name:   s.Prefix + name,
		Labels: map[string]string{"app.kubernetes.io/name": "flatdfs", ComponentLabel: "credentials"},
	}
}
