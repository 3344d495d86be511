version: "2"
run:
  timeout: 10m
  build-tags: [kube, browser]
linters:
  default: standard
  enable:
    - containedctx
    - depguard
    - errorlint
    - exhaustive
    - misspell
    - nolintlint
    - unconvert
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        sdk-links-no-server:
          files: ["**/client/**", "!$test"]
          deny:
            - pkg: go.etcd.io
            - pkg: k8s.io
            - pkg: github.com/flatdfs/flatdfs/master
            - pkg: github.com/flatdfs/flatdfs/chunkserver
            - pkg: github.com/flatdfs/flatdfs/pkg/flatlfs
            - pkg: github.com/flatdfs/flatdfs/pkg/localcluster
            - pkg: github.com/flatdfs/flatdfs/internal/etcdserver
            - pkg: github.com/flatdfs/flatdfs/internal/kube
        servers-stand-alone:
          files: ["**/master/**", "**/chunkserver/**", "!$test"]
          deny:
            - pkg: github.com/flatdfs/flatdfs/client
            - pkg: github.com/flatdfs/flatdfs/cmd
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
        cores-have-no-io-or-clock:
          files: ["**/master/internal/namespace/**", "**/master/internal/placement/**", "!$test"]
          deny:
            - pkg: os
            - pkg: net
            - pkg: time
            - pkg: go.etcd.io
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
      - linters: [containedctx]
        path: _test\.go
