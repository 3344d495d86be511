package namespace

import "github.com/flatdfs/flatdfs/internal/ident"

// Leases and locks are not in the log. But a new leader must know which sessions may hold some, and
// must not give back what an earlier one has revoked. So the log has each session's tenure.

// Tenure returns the last tenure of a session, and whether it goes on.
func (s *State) Tenure(id ident.Session) (_ ident.Tenure, holding bool) {
	if session := s.sessions[id]; session != nil {
		return session.tenure, session.holding
	}
	return 0, false
}

// SetTenure records that a tenure of an open session has begun, or has ended. It needs format 2.
// Reserved inode numbers go too, since the mount cannot tell which of them its last changes have used.
func (s *State) SetTenure(id ident.Session, tenure ident.Tenure, holding bool) {
	s.sessions[id].tenure, s.sessions[id].holding = tenure, holding
	s.inodes.reserveAll(s.sessions[id].reserved, -1)
	s.sessions[id].reserved = nil
	s.log.pending.sessions = append(s.log.pending.sessions, id)
}
