package main

import (
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/rpc"
)

// checkBind resolves an address to listen on. So that nobody exposes a server by accident, it allows only loopback
// addresses unless --certs or --insecure is given.
func (s *serverFlags) checkBind(flag, address string) (*net.TCPAddr, error) {
	if _, err := rpc.SplitAddresses(address); err != nil {
		return nil, usagef("--%s: %w", flag, err)
	}
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	if resolved.IP == nil {
		resolved.IP = net.IPv4zero // etcd needs an explicit IP; Go still listens on IPv6 too
	}
	if !resolved.IP.IsLoopback() && !s.insecure && s.certs() == "" {
		return nil, usagef("--%s %s is open to other machines, and this server has no credentials; "+
			"listen on 127.0.0.1, or give it --certs (see flatdfs certs) or --insecure", flag, address)
	}
	return resolved, nil
}

func (s *serverFlags) bind(flag, address string) (net.Listener, error) {
	resolved, err := s.checkBind(flag, address)
	if err != nil {
		return nil, err
	}
	l, err := net.ListenTCP("tcp", resolved)
	if err != nil {
		return nil, explainBind(flag, err)
	}
	return l, nil
}

func explainBind(flag string, err error) error {
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w; stop what is running there, or choose another address with --%s", err, flag)
	}
	return err
}

// checkReachable refuses a wildcard address to listen on if there is no address to advertise. prefix is that of the two
// flags' names: "" or "peer-".
func checkReachable(prefix string, listen *net.TCPAddr, advertise string) error {
	if advertise == "" && listen.IP.IsUnspecified() {
		return usagef("--%[1]slisten %[2]s does not tell others how to reach this server; "+
			"add --%[1]sadvertise HOST:PORT", prefix, listen)
	}
	return nil
}

// open binds --listen, and settles the address to advertise.
func (s *serverFlags) open() (net.Listener, error) {
	resolved, err := s.checkBind("listen", s.listen)
	if err != nil {
		return nil, err
	}
	if err := checkReachable("", resolved, s.advertise); err != nil {
		return nil, err
	}
	if list, _ := rpc.SplitAddresses(s.advertise); s.advertise != "" && len(list) != 1 {
		return nil, usagef("--advertise takes one address, as host:port")
	}
	if host, port, err := net.SplitHostPort(s.advertise); err == nil {
		// Normalize the brackets, so that a template can write [IP]:PORT for IPv4 as well as for IPv6.
		s.advertise = net.JoinHostPort(host, port)
	}
	return s.bind("listen", s.listen)
}
