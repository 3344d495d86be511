//go:build linux

package main

import (
	"context"
	"io"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// useS3 makes a bucket, puts a text in it, and returns what it reads back.
func useS3(ctx context.Context, endpoint, text string) string {
	c := s3.New(s3.Options{
		Region: "us-east-1", BaseEndpoint: &endpoint, UsePathStyle: true,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{
				AccessKeyID: os.Getenv("AWS_ACCESS_KEY_ID"), SecretAccessKey: os.Getenv("AWS_SECRET_ACCESS_KEY"),
			}, nil
		}),
	})
	bucket, key := new("bucket"), new("dir/key")
	must(c.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: bucket}))
	must(c.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: key, Body: strings.NewReader(text)}))
	body := must(c.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: key})).Body
	defer body.Close()
	return string(must(io.ReadAll(body)))
}
