package namespace

import (
	"cmp"

	"github.com/flatdfs/flatdfs/internal/permit"
)

// The key that signs permits changes in two steps, so that every chunkserver knows a key before anything is signed
// with it. First the next key is announced, and then it takes over. Backups hold the keys of their time, so the
// leader does this regularly, and a backup soon holds none that is still accepted.

// keyRing is the row of format 2 for the keys beside the present one, which is in meta. A zero key is absent.
type keyRing struct {
	_struct        bool `codec:",toarray"`
	Previous, Next permit.Key
	// Since is when the present key took over, and NextSince when the next was announced.
	Since, NextSince Time
	// Revoke says that the present key is to be refused as soon as the next has taken over.
	Revoke bool
}

// Keys are those that are accepted. Only Present signs. The others may be zero.
type Keys struct {
	Present, Previous, Next permit.Key
	Since, NextSince        Time
}

// Keys returns the cluster's secrets.
func (s *State) Keys() Keys {
	k := s.ids.keys
	return Keys{s.ids.meta.Key, k.Previous, k.Next, k.Since, k.NextSince}
}

// EnsureKey stores fresh as the cluster's secret, unless the cluster already has one.
func (s *State) EnsureKey(fresh permit.Key) {
	if s.ids.meta.Key == (permit.Key{}) {
		s.ids.meta.Key, s.log.pending.metaChanged = fresh, true
	}
}

// AnnounceKey begins a change to the key next, which needs format 2. If revoke is set, the present key will
// not stay accepted as the previous one. A key that has been announced stays, unless revoke is set.
func (s *State) AnnounceKey(next permit.Key, now Time, revoke bool) {
	if k := &s.ids.keys; k.Next == (permit.Key{}) || revoke {
		k.Next, k.NextSince, k.Revoke, s.log.pending.metaChanged = next, now, revoke, true
	}
}

// SwitchKey has the announced key take over.
func (s *State) SwitchKey(now Time) {
	for id, session := range s.sessions {
		if session.key == 0 { // it was opened in format 1, and its proof follows from the key that is going
			session.key, session.root = s.SessionKey(id), cmp.Or(session.root, anyRoot)
			s.log.pending.sessions = append(s.log.pending.sessions, id)
		}
	}
	old := s.ids.keys
	s.ids.keys = keyRing{Since: now}
	if !old.Revoke {
		s.ids.keys.Previous = s.ids.meta.Key
	}
	s.ids.meta.Key, s.log.pending.metaChanged = old.Next, true
}
