apiVersion: v2
name: flatdfs
description: A distributed file system for very many small files
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [storage, filesystem]
