//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

var useNetns = flag.Bool("netns", false,
	"give the fault test network namespaces, partitions and full disks (needs root, ip and nft)")

const isolatedVariable = "FLATDFS_E2E_ISOLATED"

// runIsolated runs the tests again in network and mount namespaces of their
// own, with no link to the outside. All that they set up ends with them.
func runIsolated() int {
	const setUp = `mount -t tmpfs none /run && ip link set lo up && exec "$@"`
	cmd := exec.Command("sh", append([]string{"-c", setUp, "sh"}, append(os.Args, "-binary", *binary)...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), isolatedVariable+"=1"), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL,
	}
	if err := cmd.Run(); err != nil {
		fmt.Println("the isolated run:", err)
		return 1
	}
	return 0
}

// network is a bridge that joins one cluster's hosts and the test, which is host 1.
type network struct {
	t      testing.TB
	number int32
	hosts  int
}

type host struct {
	*network
	name, ip string
}

var lastNetwork atomic.Int32

func shell(t testing.TB, format string, args ...any) {
	t.Helper()
	output(t, exec.Command("sh", "-ec", fmt.Sprintf(format, args...)))
}

func newNetwork(t testing.TB) *network {
	n := &network{t: t, number: lastNetwork.Add(1) % 250, hosts: 1}
	shell(t, "ip link add br%d type bridge; ip addr add %s/24 dev br%[1]d; ip link set br%[1]d up", n.number, n.ipOf(1))
	t.Cleanup(func() { shell(t, "ip link del br%d", n.number) })
	return n
}

func (n *network) ipOf(host int) string { return fmt.Sprintf("10.77.%d.%d", n.number, host) }

func (n *network) addHost() *host {
	if n == nil {
		return nil
	}
	n.hosts++
	h := &host{n, fmt.Sprintf("n%dh%d", n.number, n.hosts), n.ipOf(n.hosts)}
	shell(n.t, `ip netns add %[1]s
		ip link add %[1]s type veth peer name eth0 netns %[1]s
		ip link set %[1]s master br%[2]d up
		ip -n %[1]s addr add %[3]s/24 dev eth0
		ip -n %[1]s link set eth0 up
		ip -n %[1]s link set lo up`, h.name, n.number, h.ip)
	n.t.Cleanup(func() { shell(n.t, "ip netns del %s", h.name) })
	return h
}

func (h *host) address(t testing.TB, port int) string {
	if h == nil {
		return freeAddress(t)
	}
	return net.JoinHostPort(h.ip, fmt.Sprint(port))
}

func (h *host) wrap(args []string) []string {
	if h == nil {
		return args
	}
	return append([]string{"ip", "netns", "exec", h.name}, args...)
}

// drop loses the packets that arrive at the host and match a rule of nftables.
func (h *host) drop(match string) (heal func()) {
	table := fmt.Sprint("fault", lastPort.Add(1))
	nft := func(script string) {
		cmd := exec.Command("ip", "netns", "exec", h.name, "nft", "-f", "-")
		cmd.Stdin = strings.NewReader(script)
		output(h.t, cmd)
	}
	nft(fmt.Sprintf("table ip %s {\n chain input {\n type filter hook input priority 0\n"+
		" iifname eth0 %s drop\n }\n}\n", table, match))
	return func() { nft("delete table ip " + table + "\n") }
}
