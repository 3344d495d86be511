package s3gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"sigs.k8s.io/yaml"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	keysPoll        = 2 * time.Second
	minSecretLength = 8
)

// grants are "*", a bucket, or a bucket, a slash and a prefix of keys.
type grants []string

func (g grants) cover(bucket, key string) bool {
	return slices.ContainsFunc(g, func(grant string) bool {
		b, prefix, _ := strings.Cut(grant, "/")
		return grant == "*" || b == bucket && strings.HasPrefix(key, prefix)
	})
}

func (g grants) touch(bucket string) bool {
	return slices.ContainsFunc(g, func(grant string) bool {
		b, _, _ := strings.Cut(grant, "/")
		return grant == "*" || b == bucket
	})
}

func (g grants) check() error {
	for _, grant := range g {
		b, prefix, _ := strings.Cut(grant, "/")
		if grant != "*" && (!isBucketName(b) || strings.HasSuffix(prefix, "*")) {
			return fmt.Errorf(`%q is not "*", a bucket, or a bucket with a prefix such as photos/2026/`, grant)
		}
	}
	return nil
}

type accessKey struct {
	ID     string `json:"access_key"`
	Secret string `json:"secret_key"`
	// Whoever may write may also read.
	Read  grants `json:"read"`
	Write grants `json:"write"`
	// derived is the key that has signed last, which changes only once a day.
	derived atomic.Pointer[derivedKey]
}

type keySet struct {
	Keys   []*accessKey `json:"keys"`
	Public grants       `json:"public"`
	byID   map[string]*accessKey
}

// Keys are those of a file, which is read again when it changes, and one with all rights.
type Keys struct {
	file       string
	id, secret string
	text       []byte
	current    atomic.Pointer[keySet]
}

// LoadKeys takes a file, or a key pair, or both. What is absent is "".
func LoadKeys(file, id, secret string) (*Keys, error) {
	k := &Keys{file: file, id: id, secret: secret}
	return k, k.load()
}

var (
	idPattern   = regexp.MustCompile(`^[\w.@+=-]{1,128}$`)
	linePattern = regexp.MustCompile(`line \d+`)
)

func parseKeys(text []byte, more ...*accessKey) (*keySet, error) {
	set := &keySet{byID: map[string]*accessKey{}}
	if err := yaml.UnmarshalStrict(text, set); err != nil { // its text could quote a secret
		return nil, errors.New(strings.TrimSpace("it must be YAML with the lists keys and public, and each key " +
			"may have only access_key, secret_key, read and write. " + linePattern.FindString(err.Error())))
	}
	for i, key := range append(set.Keys, more...) {
		switch {
		case key == nil || !idPattern.MatchString(key.ID):
			return nil, fmt.Errorf("key %d needs an access key of up to 128 letters, digits and ._@+=-", i+1)
		case len(key.Secret) < minSecretLength:
			return nil, fmt.Errorf("the secret key of %s must have at least %d characters", key.ID, minSecretLength)
		case set.byID[key.ID] != nil:
			return nil, fmt.Errorf("the access key %s is there twice", key.ID)
		}
		if err := errors.Join(key.Read.check(), key.Write.check()); err != nil {
			return nil, err
		}
		set.byID[key.ID] = key
	}
	return set, set.Public.check()
}

func (k *Keys) load() (err error) {
	var text []byte
	if k.file != "" {
		if text, err = os.ReadFile(k.file); err != nil || k.current.Load() != nil && bytes.Equal(text, k.text) {
			return err
		}
	}
	var own []*accessKey
	if k.text = text; k.id != "" || k.secret != "" {
		own = append(own, &accessKey{ID: k.id, Secret: k.secret, Write: grants{"*"}})
	}
	set, err := parseKeys(text, own...)
	if err != nil {
		return fmt.Errorf("the keys are not usable: %w", err)
	}
	k.current.Store(set)
	return nil
}

func (k *Keys) watch(ctx context.Context, log *slog.Logger) {
	for last := ""; k.file != "" && retry.Sleep(ctx, keysPoll) == nil; {
		err := k.load()
		if err != nil && err.Error() != last {
			log.Error("the keys from before stay in force", "file", k.file, "error", err)
		}
		last = fmt.Sprint(err)
	}
}

// may takes reading or writing. The key may be a prefix, and is then about all that begin with it.
func (r *request) may(n need, bucket, key string) bool {
	a := r.access
	return a != nil && (a.Write.cover(bucket, key) || n == reading && a.Read.cover(bucket, key)) ||
		n == reading && r.rules.Public.cover(bucket, key)
}

func (r *request) maySee(bucket string) bool {
	return r.access != nil && (r.access.Write.touch(bucket) || r.access.Read.touch(bucket)) ||
		r.rules.Public.touch(bucket)
}

func (r *request) findKey(id string) (*accessKey, error) {
	if key := r.rules.byID[id]; key != nil {
		return key, nil
	}
	return nil, &refusal{errDenied.status, "InvalidAccessKeyId", "The gateway has no such access key."}
}
