version: "2"
run:
  timeout: 10m
  build-tags: [kube, browser, fuse, s3clients]
linters:
  default: standard
  enable:
    - containedctx
    - depguard
    - errorlint
    - exhaustive
    - forbidigo
    - lll
    - misspell
    - nolintlint
    - unconvert
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    forbidigo:
      forbid:
        - pattern: ^time\.(Now|Since|Until|Sleep|After|AfterFunc|NewTimer|NewTicker|Tick)$
          msg: a state machine takes the time from Config.Now, so that its scripts need no sleeps
    lll:
      line-length: 120
      tab-width: 4
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        # The client's layers: client, fileio, blockio, metaclient, rpc. Each imports only those after it.
        sdk-links-no-server:
          files: ["**/client/**", "**/internal/{fileio,blockio,metaclient,rpc}/**", "!$test"]
          deny:
            - pkg: go.etcd.io
            - pkg: k8s.io
            - pkg: github.com/hanwen/go-fuse
            - pkg: github.com/flatdfs/flatdfs/master
            - pkg: github.com/flatdfs/flatdfs/chunkserver
            - pkg: github.com/flatdfs/flatdfs/cmd
            - pkg: github.com/flatdfs/flatdfs/pkg/flatlfs
            - pkg: github.com/flatdfs/flatdfs/pkg/localcluster
            - pkg: github.com/flatdfs/flatdfs/internal/etcdserver
            - pkg: github.com/flatdfs/flatdfs/internal/kube
            - pkg: github.com/flatdfs/flatdfs/internal/bench
            - pkg: github.com/flatdfs/flatdfs/internal/mount
            - pkg: github.com/flatdfs/flatdfs/internal/s3gateway
            - pkg: github.com/flatdfs/flatdfs/internal/csi
        fileio:
          files: ["**/internal/fileio/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
        mount:
          files: ["**/internal/mount/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/master
            - pkg: github.com/flatdfs/flatdfs/chunkserver
            - pkg: github.com/flatdfs/flatdfs/cmd
        csi-and-s3:
          files: ["**/internal/{csi,s3gateway}/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/master
            - pkg: github.com/flatdfs/flatdfs/chunkserver
            - pkg: github.com/flatdfs/flatdfs/cmd
        blockio:
          files: ["**/internal/blockio/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/internal/fileio
        metaclient:
          files: ["**/internal/metaclient/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/internal/fileio
            - pkg: github.com/flatdfs/flatdfs/internal/blockio
        rpc:
          files: ["**/internal/rpc/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/internal/fileio
            - pkg: github.com/flatdfs/flatdfs/internal/blockio
            - pkg: github.com/flatdfs/flatdfs/internal/metaclient
        bench-uses-public-interfaces:
          files: ["**/internal/bench/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/flatdfs/flatdfs
          allow:
            - github.com/flatdfs/flatdfs/client
            - github.com/flatdfs/flatdfs/pkg
            - github.com/flatdfs/flatdfs/internal/bench
            - github.com/flatdfs/flatdfs/internal/checksum
            - github.com/flatdfs/flatdfs/internal/retry
        servers-stand-alone:
          files: ["**/master/**", "**/chunkserver/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/cmd
            - pkg: github.com/flatdfs/flatdfs/internal/fileio
            - pkg: github.com/flatdfs/flatdfs/internal/blockio
            - pkg: github.com/flatdfs/flatdfs/internal/metaclient
        chunkserver-needs-no-master:
          files: ["**/chunkserver/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/master
            - pkg: go.etcd.io
            - pkg: k8s.io
        master-needs-no-store:
          files: ["**/master/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/chunkserver
            - pkg: github.com/flatdfs/flatdfs/pkg/flatlfs
        # The master's layers: the leader, the state machines beside it, and beneath them the namespace and placement.
        # The state machines are listed three times: in the next two rules, and for forbidigo at the end.
        # A state machine reaches another only through an interface of its own, which the leader fills in.
        state-machines-stand-alone:
          files: ["**/master/internal/{diskmon,repair,collect,allocate,drain,events,fsck,upgrade,lease}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/flatdfs/flatdfs
          allow:
            - github.com/flatdfs/flatdfs/master/internal/namespace
            - github.com/flatdfs/flatdfs/master/internal/placement
            - github.com/flatdfs/flatdfs/master/internal/platform
            - github.com/flatdfs/flatdfs/internal/filelock
            - github.com/flatdfs/flatdfs/internal/fserr
            - github.com/flatdfs/flatdfs/internal/ident
            - github.com/flatdfs/flatdfs/pkg/wire
        state-machines-do-no-io:
          files: ["**/master/internal/{diskmon,repair,collect,allocate,drain,events,fsck,upgrade,lease,namespace,placement}/**", "!$test"]
          deny:
            - pkg: context
            - pkg: log
            - pkg: net
            - pkg: os
            - pkg: go.etcd.io
            - pkg: google.golang.org/grpc
        cores-have-no-clock:
          files: ["**/master/internal/{namespace,placement}/**", "!$test"]
          deny:
            - pkg: time
            - pkg: github.com/flatdfs/flatdfs/master
        only-the-master-uses-the-leader:
          files: ["**/master/internal/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/master/internal/leader
            - pkg: github.com/flatdfs/flatdfs/master/internal/script
        store-has-no-network:
          files: ["**/pkg/flatlfs/**", "!$test"]
          deny:
            - pkg: net
            - pkg: google.golang.org
            - pkg: github.com/flatdfs/flatdfs/pkg/wire
            - pkg: github.com/flatdfs/flatdfs/internal/rpc
            - pkg: github.com/flatdfs/flatdfs/internal/batch
            - pkg: github.com/flatdfs/flatdfs/internal/fserr
        arithmetic-only:
          files: ["**/pkg/layout/**", "**/pkg/wear/**", "!$test"]
          allow: [$gostd]
        e2e-as-a-user:
          files: ["**/e2e/**"]
          list-mode: lax
          allow: [github.com/flatdfs/flatdfs/internal/promise]
          deny:
            - pkg: github.com/flatdfs/flatdfs/internal
  exclusions:
    presets: [std-error-handling]
    rules:
      # The msgpack codec reads the tag of this field.
      - linters: [unused]
        text: field _struct is unused
      - linters: [forbidigo]
        path-except: master/internal/(diskmon|repair|collect|allocate|drain|events|fsck|upgrade|lease)/
      - linters: [containedctx]
        path: _test\.go
