package transfer

import "testing"

func TestAFileIsRememberedOnlyWhileItHasUnseenNames(t *testing.T) {
	var table linkTable[int]
	if table.see(identity{fileID{inode: 1}, 1}) != nil || len(table.files) != 0 {
		t.Fatal("a file with one name is remembered")
	}
	file := identity{fileID{inode: 2}, 3}
	first := table.see(file)
	if second, third := table.see(file), table.see(file); second != first || third != first {
		t.Error("the names of one file do not share a value")
	}
	if len(table.files) != 0 {
		t.Error("a file is remembered after its last name")
	}
}
