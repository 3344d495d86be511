package s3gateway

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/internal/xattr"
)

const maxCORSRules = 100

// corsRule is stored in JSON.
type corsRule struct {
	ID                                                        string   `xml:",omitempty" json:",omitempty"`
	AllowedOrigin, AllowedMethod, AllowedHeader, ExposeHeader []string `json:",omitempty"`
	MaxAgeSeconds                                             *int     `json:",omitempty"`
}

type corsSettings struct{ CORSRule []corsRule }

func (r *request) putCORS() error {
	var settings corsSettings
	if err := r.readXML(&settings); err != nil {
		return err
	}
	isUnknown := func(method string) bool {
		return !slices.Contains([]string{"GET", "HEAD", "PUT", "POST", "DELETE"}, method)
	}
	for _, rule := range settings.CORSRule {
		if len(rule.AllowedOrigin) == 0 || len(rule.AllowedMethod) == 0 ||
			slices.ContainsFunc(rule.AllowedMethod, isUnknown) {
			return badRequest("Each rule needs an origin, and some of the methods GET, HEAD, PUT, POST and DELETE.")
		}
	}
	text, err := json.Marshal(settings.CORSRule)
	if n := len(settings.CORSRule); err != nil || n == 0 || n > maxCORSRules || len(text) > xattr.MaxValueLength {
		return errXML
	}
	return r.changeSetting(corsXattr, string(text), http.StatusOK)
}

func (r *request) deleteCORS() error { return r.changeSetting(corsXattr, "", http.StatusNoContent) }

func (r *request) corsRules() (rules []corsRule, err error) {
	if !isBucketName(r.bucket) {
		return nil, errNoBucket
	}
	bucket, err := r.find(r.bucket, "")
	if text := bucket.xattr(corsXattr); text != "" {
		err = json.Unmarshal([]byte(text), &rules)
	}
	return rules, err
}

func (r *request) getCORS() error {
	rules, err := r.corsRules()
	if err != nil {
		return err
	} else if len(rules) == 0 {
		return missing("NoSuchCORSConfiguration", "The bucket has no rules for CORS.")
	}
	return r.replyXML(http.StatusOK, "CORSConfiguration", corsSettings{rules})
}

// anyMatches takes patterns that may each have one asterisk.
func anyMatches(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		before, after, isWild := strings.Cut(strings.ToLower(pattern), "*")
		rest, begins := strings.CutPrefix(strings.ToLower(text), before)
		return begins && (rest == "" && !isWild || isWild && strings.HasSuffix(rest, after))
	})
}

// allowCORS sets the headers of the first rule that fits, and reports whether there is one.
func (r *request) allowCORS(headers []string) bool {
	origin, method := r.header.Get("Origin"), cmp.Or(r.header.Get("Access-Control-Request-Method"), r.raw.Method)
	rules, _ := r.corsRules() // a browser learns nothing of why it is refused
	r.set("Vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method")
	for _, rule := range rules {
		if !anyMatches(rule.AllowedOrigin, origin) || !slices.Contains(rule.AllowedMethod, method) ||
			slices.ContainsFunc(headers, func(name string) bool { return !anyMatches(rule.AllowedHeader, name) }) {
			continue
		}
		if slices.Contains(rule.AllowedOrigin, "*") {
			origin = "*"
		} else {
			r.set("Access-Control-Allow-Credentials", "true")
		}
		r.set("Access-Control-Allow-Origin", origin)
		r.set("Access-Control-Allow-Methods", strings.Join(rule.AllowedMethod, ", "))
		r.set("Access-Control-Allow-Headers", strings.Join(headers, ", "))
		r.set("Access-Control-Expose-Headers", strings.Join(rule.ExposeHeader, ", "))
		if rule.MaxAgeSeconds != nil {
			r.set("Access-Control-Max-Age", strconv.Itoa(*rule.MaxAgeSeconds))
		}
		return true
	}
	return false
}

func (r *request) addCORSHeaders() {
	if r.header.Get("Origin") != "" {
		r.allowCORS(nil)
	}
}

func (r *request) preflight() error {
	if r.header.Get("Origin") == "" || r.header.Get("Access-Control-Request-Method") == "" {
		return bad("BadRequest", "A preflight needs the headers Origin and Access-Control-Request-Method.")
	}
	asked := strings.Join(r.header.Values("Access-Control-Request-Headers"), ",")
	if !r.allowCORS(strings.Fields(strings.ReplaceAll(asked, ",", " "))) {
		return &refusal{http.StatusForbidden, "AccessForbidden", "No rule for CORS allows this request."}
	}
	return r.reply(http.StatusOK)
}
