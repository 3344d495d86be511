version: v2
modules:
  - path: .
    includes: [pkg/wire]
breaking:
  use: [FILE]
