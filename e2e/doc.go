// Package e2e tests FlatDFS as its users run it: the built binary, as separate
// processes, through the command line and the SDK only.
package e2e
