# An image for a program of your own. Build it from the root of the repository.
ARG GO_IMAGE=golang:1.26

FROM $GO_IMAGE AS build
WORKDIR /src
COPY . .
ARG PACKAGE=./examples/hello
RUN CGO_ENABLED=0 go build -o /out/program $PACKAGE

FROM scratch
COPY --from=build /out/program /program
USER 65532:65532
ENTRYPOINT ["/program"]
