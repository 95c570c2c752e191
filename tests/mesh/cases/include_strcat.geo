// The channel with a post, by a joined file name.
Include StrCat(CurrentDirectory, "reference_post.geo");
