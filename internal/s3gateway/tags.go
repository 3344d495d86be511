package s3gateway

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"unicode/utf8"
)

// These are the limits of S3. The last two count characters.
const (
	maxObjectTags, maxBucketTags = 10, 50
	maxTagName, maxTagValue      = 128, 256
)

type tag struct{ Key, Value string }

type tagging struct {
	TagSet struct{ Tag []tag }
}

func encodeTags(tags url.Values, limit int) (string, error) {
	if len(tags) > limit {
		return "", bad("InvalidTag", "There may be %d tags.", limit)
	}
	for name, values := range tags {
		if length := utf8.RuneCountInString(name); length == 0 || length > maxTagName || len(values) > 1 ||
			utf8.RuneCountInString(values[0]) > maxTagValue {
			return "", bad("InvalidTag",
				"A tag needs a name of its own with up to %d characters, and its value may have %d.",
				maxTagName, maxTagValue)
		}
	}
	return tags.Encode(), nil
}

func tagsIn(header string) (string, error) {
	if header == "" {
		return "", nil
	}
	tags, err := url.ParseQuery(header)
	if err != nil {
		return "", badArgument("X-Amz-Tagging must have the form of a URL's query.")
	}
	return encodeTags(tags, maxObjectTags)
}

func (t tagging) encode(limit int) (string, error) {
	tags := url.Values{}
	for _, tag := range t.TagSet.Tag {
		tags.Add(tag.Key, tag.Value)
	}
	return encodeTags(tags, limit)
}

// The next three serve objects and buckets.

func (r *request) getTags() error {
	o, err := r.find(r.bucket, r.key)
	if err != nil {
		return err
	}
	tags, _ := url.ParseQuery(o.xattr(tagsXattr))
	if len(tags) == 0 && r.key == "" {
		return missing("NoSuchTagSet", "The bucket has no tags.")
	}
	var t tagging
	for _, name := range slices.Sorted(maps.Keys(tags)) {
		t.TagSet.Tag = append(t.TagSet.Tag, tag{name, tags.Get(name)})
	}
	return r.replyXML(http.StatusOK, "Tagging", t)
}

func (r *request) putTags() error {
	var t tagging
	if err := r.readXML(&t); err != nil {
		return err
	}
	limit, status := maxObjectTags, http.StatusOK
	if r.key == "" {
		limit, status = maxBucketTags, http.StatusNoContent
	}
	tags, err := t.encode(limit)
	if err != nil {
		return err
	}
	return r.changeSetting(tagsXattr, tags, status)
}

func (r *request) deleteTags() error { return r.changeSetting(tagsXattr, "", http.StatusNoContent) }

func (r *request) changeSetting(name, value string, status int) error {
	err := r.whileStale(func() error {
		o, err := r.find(r.bucket, r.key)
		if err != nil {
			return err
		}
		return r.setXattr(o, name, value)
	})
	if err != nil {
		return err
	}
	return r.reply(status)
}
