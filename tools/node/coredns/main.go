// Command coredns is CoreDNS with only the plugin that a test cluster needs.
package main

import (
	"github.com/coredns/coredns/coremain"
	_ "github.com/coredns/coredns/plugin/kubernetes"
)

func main() { coremain.Run() }
