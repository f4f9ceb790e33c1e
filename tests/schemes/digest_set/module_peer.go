// Prints the go.sum lines of a source folder: module_peer FOLDER MODULE VERSION ZIP
package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"

	"golang.org/x/mod/module"
	"golang.org/x/mod/sumdb/dirhash"
	"golang.org/x/mod/zip"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	folder, path, version, archive := os.Args[1], os.Args[2], os.Args[3], os.Args[4]
	file := must(os.Create(archive))
	must(0, zip.CreateFromDir(file, module.Version{Path: path, Version: version}, folder))
	fmt.Println(path, version, must(dirhash.HashZip(archive, dirhash.Hash1)))
	open := func(name string) (io.ReadCloser, error) { return os.Open(filepath.Join(folder, name)) }
	fmt.Println(path, version+"/go.mod", must(dirhash.Hash1([]string{"go.mod"}, open)))
}
