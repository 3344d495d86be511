ARG GO_IMAGE=golang:1.26

# Go compiles for any platform, so this stage needs no emulation.
FROM --platform=$BUILDPLATFORM $GO_IMAGE AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
# What "flatdfs version" tells.
ARG VERSION
ARG COMMIT
RUN CGO_ENABLED=0 GOOS=linux GOARCH=$TARGETARCH go build -ldflags="-s -w -X main.version=$VERSION -X main.commit=$COMMIT" -o /out/flatdfs ./cmd/flatdfs

FROM scratch
COPY --from=build /out/flatdfs /bin/flatdfs
ENV PATH=/bin
USER 65532:65532
ENTRYPOINT ["/bin/flatdfs"]
