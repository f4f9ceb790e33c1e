// Go's sumdb/note and sumdb/tlog, as a peer. Reads one JSON request, prints one JSON answer, and panics on any mismatch.
package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type proofs struct {
	Index                  int64
	Inclusion, Consistency []tlog.Hash
}

var request struct {
	Key, PrivateKey, Text, WitnessKey, Cosigned, Tiles string
	Proofs                                             []proofs
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	check(json.NewDecoder(os.Stdin).Decode(&request))
	run := map[string]func() any{"notes": notes, "tiles": tiles}[os.Args[1]]
	check(json.NewEncoder(os.Stdout).Encode(run()))
}

// The package knows no cosignatures, so this gives it their key type.
type cosigner struct {
	name    string
	public  ed25519.PublicKey
	private ed25519.PrivateKey
}

func (c cosigner) typed() []byte { return append([]byte{4}, c.public...) }
func (c cosigner) Name() string  { return c.name }

func (c cosigner) KeyHash() uint32 {
	hash := sha256.Sum256(append([]byte(c.name+"\n"), c.typed()...))
	return binary.BigEndian.Uint32(hash[:])
}

func stamped(text, time []byte) []byte {
	return []byte(fmt.Sprintf("cosignature/v1\ntime %d\n%s", binary.BigEndian.Uint64(time), text))
}

func (c cosigner) Sign(text []byte) ([]byte, error) {
	time := binary.BigEndian.AppendUint64(nil, 1700000000)
	return append(time, ed25519.Sign(c.private, stamped(text, time))...), nil
}

func (c cosigner) Verify(text, signature []byte) bool {
	return ed25519.Verify(c.public, stamped(text, signature[:8]), signature[8:])
}

func notes() any {
	parts := strings.SplitN(request.WitnessKey, "+", 3)
	theirs := cosigner{name: parts[0], public: must(base64.StdEncoding.DecodeString(parts[2]))[1:]}
	opened := must(note.Open([]byte(request.Cosigned), note.VerifierList(must(note.NewVerifier(request.Key)), theirs)))

	private, key, err := note.GenerateKey(rand.Reader, strings.Split(request.Text, "\n")[0])
	check(err)
	own := cosigner{name: "go.example.com"}
	own.public, own.private, err = ed25519.GenerateKey(nil)
	check(err)
	return map[string]any{
		"verified":   len(opened.Sigs),
		"resigned":   string(must(note.Sign(&note.Note{Text: opened.Text}, must(note.NewSigner(request.PrivateKey))))),
		"key":        key,
		"witnessKey": fmt.Sprintf("%s+%08x+%s", own.name, own.KeyHash(), base64.StdEncoding.EncodeToString(own.typed())),
		"note":       string(must(note.Sign(&note.Note{Text: request.Text}, must(note.NewSigner(private)), own))),
	}
}

func fetch(path string) []byte {
	response := must((&http.Client{Transport: &http.Transport{}}).Get(request.Tiles + path))
	defer response.Body.Close()
	if response.StatusCode != 200 {
		panic(path + ": " + response.Status)
	}
	return must(io.ReadAll(response.Body))
}

// Go's paths have the height in them, and call a bundle "data".
func fetchTile(tile tlog.Tile) []byte {
	return fetch(strings.NewReplacer("tile/8/data/", "tile/entries/", "tile/8/", "tile/").Replace(tile.Path()))
}

type tileReader struct{}

func (tileReader) Height() int                     { return 8 }
func (tileReader) SaveTiles([]tlog.Tile, [][]byte) {}

func (tileReader) ReadTiles(tiles []tlog.Tile) (data [][]byte, err error) {
	for _, tile := range tiles {
		data = append(data, fetchTile(tile))
	}
	return
}

func tiles() any {
	lines := strings.Split(must(note.Open(fetch("checkpoint"), note.VerifierList(must(note.NewVerifier(request.Key))))).Text, "\n")
	tree := tlog.Tree{N: must(strconv.ParseInt(lines[1], 10, 64)), Hash: must(tlog.ParseHash(lines[2]))}

	var stored, leaves []tlog.Hash
	rebuilt := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, err error) {
		for _, index := range indexes {
			hashes = append(hashes, stored[index])
		}
		return
	})
	for number := int64(0); number*256 < tree.N; number++ {
		tile := tlog.Tile{H: 8, L: -1, N: number, W: 256}
		if left := tree.N - number*256; left < 256 {
			tile.W = int(left)
		}
		for bundle := fetchTile(tile); len(bundle) > 0; {
			end := 2 + binary.BigEndian.Uint16(bundle)
			stored = append(stored, must(tlog.StoredHashes(int64(len(leaves)), bundle[2:end], rebuilt))...)
			leaves, bundle = append(leaves, tlog.RecordHash(bundle[2:end])), bundle[end:]
		}
	}
	if int64(len(leaves)) != tree.N || must(tlog.TreeHash(tree.N, rebuilt)) != tree.Hash {
		panic("the bundles do not hash to the checkpoint")
	}
	all := tlog.NewTiles(8, 0, tree.N)
	for _, tile := range all {
		if !bytes.Equal(fetchTile(tile), must(tlog.ReadTileData(tile, rebuilt))) {
			panic(tile.Path() + " differs")
		}
	}

	var own []proofs
	served := tlog.TileHashReader(tree, tileReader{})
	for _, given := range request.Proofs {
		index, old := given.Index, given.Index+1
		check(tlog.CheckRecord(given.Inclusion, tree.N, tree.Hash, index, leaves[index]))
		check(tlog.CheckTree(given.Consistency, tree.N, tree.Hash, old, must(tlog.TreeHash(old, rebuilt))))
		own = append(own, proofs{index, must(tlog.ProveRecord(tree.N, index, served)), must(tlog.ProveTree(tree.N, old, served))})
	}
	return map[string]any{"tiles": len(all), "proofs": own}
}
