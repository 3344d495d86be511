//go:build linux && s3clients

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Each script copies the folder "in" to the bucket, and back to "out". Only the endpoint, the keys and the
// authority are set.
var s3Clients = map[string]string{
	"aws": `aws s3 sync in s3://bucket/aws && aws s3 sync s3://bucket/aws out &&
		test -z "$(aws s3 sync in s3://bucket/aws)" && aws s3 rm --recursive s3://bucket/aws`,
	"s5cmd": `export S3_ENDPOINT_URL=$AWS_ENDPOINT_URL
		s5cmd cp in/ s3://bucket/s5cmd/ && s5cmd cp 's3://bucket/s5cmd/*' out/ && s5cmd rm 's3://bucket/s5cmd/*'`,
	"rclone": `unset AWS_CA_BUNDLE
		export RCLONE_S3_PROVIDER=Other RCLONE_S3_ENV_AUTH=true RCLONE_S3_ENDPOINT=$AWS_ENDPOINT_URL
		rclone sync in :s3:bucket/rclone && rclone touch --recursive :s3:bucket/rclone &&
		rclone check in :s3:bucket/rclone && rclone sync :s3:bucket/rclone out && rclone purge :s3:bucket/rclone`,
	"mc": `mc alias set flat $AWS_ENDPOINT_URL $AWS_ACCESS_KEY_ID "$AWS_SECRET_ACCESS_KEY" &&
		mc mirror in flat/bucket/mc && mc mirror flat/bucket/mc out && mc rm --recursive --force flat/bucket/mc`,
	"restic": `export RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL/bucket/restic RESTIC_PASSWORD=x
		restic init && (cd in && restic backup .) && restic check --read-data && restic restore latest --target out`,
	"boto3": `python3 -c '
import boto3, pathlib, urllib.request
s3 = boto3.client("s3")
for path in pathlib.Path("in").glob("*/*"):
    s3.upload_file(path, "bucket", "boto3/" + str(path.relative_to("in")))
for o in s3.list_objects_v2(Bucket="bucket", Prefix="boto3/")["Contents"]:
    path = pathlib.Path("out" + o["Key"].removeprefix("boto3"))
    path.parent.mkdir(parents=True, exist_ok=True)
    s3.download_file("bucket", o["Key"], path)
    url = s3.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": o["Key"]})
    assert urllib.request.urlopen(url).read() == path.read_bytes()'`,
	"pyarrow": `python3 -c '
import os, pathlib, pyarrow as pa, pyarrow.fs as fs, pyarrow.parquet as pq
s3 = fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"], tls_ca_file_path=os.environ["SSL_CERT_FILE"])
fs.copy_files("in", "bucket/arrow", destination_filesystem=s3)
for path in pathlib.Path("in").iterdir():
    pathlib.Path("out", path.name).mkdir(parents=True)
fs.copy_files("bucket/arrow", "out", source_filesystem=s3)
table = pa.table({"a": range(1000), "b": [i % 3 for i in range(1000)]})
pq.write_to_dataset(table, "bucket/table", ["b"], filesystem=s3)
assert pq.read_table("bucket/table", filesystem=s3)["a"].sort() == table["a"]
s3.delete_dir("bucket/table")'`,
}

func TestS3Clients(t *testing.T) {
	c, source := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "4GiB"}), t.TempDir()
	for i := range 16 {
		plantFile(t, source, fmt.Sprintf("dir %d/a+b %d=é", i%3, i), string(objectBytes(i)))
	}
	plantFile(t, source, "large/file", fmt.Sprintf("%x%x", objectBytes(7), objectBytes(15)))
	output(t, exec.Command(*binary, "certs", "--dir", c.path("certs"), "--s3-hosts", "127.0.0.1"))
	c.gateway("--root", "/https").makeBucket(t)
	plain := c.gateway("--root", "/http")
	plain.makeBucket(t)
	secure, authority := c.gateway("--root", "/https", "--tls", c.path("certs/s3")), c.path("certs/s3/ca.crt")
	for scheme, g := range map[string]*gateway{"http": plain, "https": secure} {
		for name, script := range s3Clients {
			t.Run(name+"-"+scheme, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
				defer cancel()
				shell := exec.CommandContext(ctx, "bash", "-c", script+" && diff -r in out")
				shell.Dir, shell.WaitDelay = t.TempDir(), time.Second
				must(t, os.CopyFS(filepath.Join(shell.Dir, "in"), os.DirFS(source)))
				shell.Env = []string{
					"PATH=" + os.Getenv("PATH"), "HOME=" + shell.Dir, "LANG=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true",
					"AWS_ACCESS_KEY_ID=" + s3Key, "AWS_SECRET_ACCESS_KEY=" + s3Secret, "AWS_REGION=us-east-1",
					"AWS_ENDPOINT_URL=" + scheme + "://" + g.address,
					"AWS_CA_BUNDLE=" + authority, "SSL_CERT_FILE=" + authority,
				}
				output(t, shell)
			})
		}
	}
}
