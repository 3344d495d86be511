package etcdserver

import "os"

// IgnoreProxies makes the whole process ignore HTTP_PROXY and HTTPS_PROXY, because etcd has no
// setting for how it dials its peers. A member without peers dials nobody, and needs no such thing.
// Call it before the process makes any HTTP request: Go reads the variables once.
func IgnoreProxies() error { return os.Setenv("NO_PROXY", "*") }
