version: "2"
run:
  timeout: 10m
  build-tags: [kube]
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
        store-has-no-network:
          files: ["**/pkg/flatlfs/**", "!$test"]
          deny:
            - pkg: net
            - pkg: google.golang.org
            - pkg: github.com/flatdfs/flatdfs/pkg/wire
        arithmetic-only:
          files: ["**/pkg/layout/**", "**/pkg/wear/**", "!$test"]
          allow: [$gostd]
        e2e-as-a-user:
          files: ["**/e2e/**"]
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
