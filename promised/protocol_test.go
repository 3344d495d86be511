package promised

import (
	"fmt"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/flatdfs/flatdfs/internal/promise"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

type protocol []string

func (p *protocol) add(format string, args ...any) { *p = append(*p, fmt.Sprintf(format, args...)) }

func (p *protocol) addTypes(in interface {
	Enums() protoreflect.EnumDescriptors
	Messages() protoreflect.MessageDescriptors
}) {
	for i := range in.Enums().Len() {
		enum := in.Enums().Get(i)
		for j := range enum.Values().Len() {
			p.add("enum %s.%s = %d", enum.Name(), enum.Values().Get(j).Name(), enum.Values().Get(j).Number())
		}
	}
	for i := range in.Messages().Len() {
		message := in.Messages().Get(i)
		p.add("message %s", message.Name())
		p.addTypes(message)
		for j := range message.Fields().Len() {
			f := message.Fields().Get(j)
			kind := f.Kind().String()
			if f.Message() != nil {
				kind = string(f.Message().Name())
			} else if f.Enum() != nil {
				kind = string(f.Enum().Name())
			}
			if f.IsList() {
				kind = "repeated " + kind
			} else if f.ContainingOneof() != nil {
				kind += " in " + string(f.ContainingOneof().Name())
			}
			p.add("message %s.%s = %d %s", message.Name(), f.Name(), f.Number(), kind)
		}
	}
}

func TestTheProtocol(t *testing.T) {
	var p protocol
	stream := map[bool]string{true: "stream "}
	for file := range func(yield func(protoreflect.FileDescriptor) bool) {
		protoregistry.GlobalFiles.RangeFilesByPackage(wire.File_pkg_wire_master_proto.Package(), yield)
	} {
		p.addTypes(file)
		for i := range file.Services().Len() {
			methods := file.Services().Get(i).Methods()
			for j := range methods.Len() {
				m := methods.Get(j)
				p.add("rpc %s(%s%s) %s%s", m.FullName(), stream[m.IsStreamingClient()], m.Input().Name(), stream[m.IsStreamingServer()], m.Output().Name())
			}
		}
	}
	promise.Keep(t, "protocol.txt", p)
}
