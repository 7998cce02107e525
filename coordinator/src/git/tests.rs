//! The wrappers against the real git.

use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use super::*;

async fn repository() -> (TempDir, Repository) {
    let folder = TempDir::new().unwrap();
    let repositories = Repositories::new(folder.path().to_owned());
    repositories.check_git().await.unwrap();
    let repo = repositories.open(1);
    repo.create("main").await.unwrap();
    (folder, repo)
}

fn ada() -> Signature {
    Signature {
        name: "Ada <L>\n".into(),
        email: "ada@example.com".into(),
        time: "2026-01-02T03:04:05Z".parse().unwrap(),
    }
}

async fn commit(repo: &Repository, parent: Option<&Sha>, path: &str, text: &str) -> Sha {
    let edit = FileEdit::Put {
        path: path.into(),
        mode: FILE_MODE.into(),
        content: Content::New(text.into()),
    };
    repo.commit_edits(parent, &[edit], &ada(), &ada(), &format!("Write {path}\n\nBecause.\n"))
        .await
        .unwrap()
}

#[tokio::test]
async fn files_with_awkward_names_come_back_as_written() {
    let (_folder, repo) = repository().await;
    let first = commit(&repo, None, "--help", "one").await;
    let path = "dir/ \"é\"\\\n*.txt";
    let second = commit(&repo, Some(&first), path, "two\n").await;

    assert_eq!(repo.read_file(&second, path, 4).await.unwrap().unwrap(), b"two\n");
    assert!(matches!(repo.read_file(&second, path, 3).await, Err(GitError::TooLarge { limit: 3 })));
    for absent in ["dir", "nothing", "../config", ""] {
        assert_eq!(repo.read_file(&second, absent, 100).await.unwrap(), None, "{absent}");
    }
    assert_eq!(repo.list_files(&second).await.unwrap(), ["--help", path]);
    assert_eq!(repo.changed_paths(&first, &second).await.unwrap(), [path]);
    assert_eq!(repo.list_tree(&second, "dir", true).await.unwrap().len(), 1);
    assert_eq!(
        repo.diff(Some(&first), &second).await.unwrap()[0].patch.as_deref(),
        Some("@@ -0,0 +1 @@\n+two\n")
    );
    let touching = History { path: Some("--help".into()), ..History::default() };
    let history = repo.history(&second, &touching).await.unwrap();
    assert_eq!(history.len(), 1);
    assert_eq!((history[0].title(), history[0].description()), ("Write --help", "Because."));
    assert_eq!((history[0].author.name.as_str(), history[0].author.time), ("Ada L", ada().time));
    assert_eq!(repo.ref_target("refs/scratch").await.unwrap(), None);
}

#[tokio::test]
async fn refs_move_only_from_the_expected_value() {
    let (_folder, repo) = repository().await;
    let first = commit(&repo, None, "a", "1").await;
    let second = commit(&repo, Some(&first), "a", "2").await;
    let change = |name, old: Option<&Sha>, new: Option<&Sha>| {
        RefChange::branch(name, old.cloned(), new.cloned())
    };
    repo.update_refs(&[change("main", None, Some(&first))]).await.unwrap();

    for stale in [
        change("main", None, Some(&second)),
        change("main", Some(&second), Some(&second)),
        change("main", Some(&second), None),
        change("gone", Some(&first), Some(&second)),
        change("main/below", None, Some(&second)),
    ] {
        let result = repo.update_refs(&[change("other", None, Some(&first)), stale.clone()]).await;
        assert!(matches!(result, Err(GitError::RefMoved(_))), "{stale:?}: {result:?}");
    }
    assert_eq!(repo.refs(RefKind::Branch).await.unwrap().len(), 1);
    assert_eq!(repo.branch_tip("main").await.unwrap(), Some(first));
}

#[tokio::test]
async fn a_lock_left_by_a_crash_delays_the_next_update_and_does_not_fail_it() {
    let (_folder, repo) = repository().await;
    let first = commit(&repo, None, "a", "1").await;
    let lock = std::fs::File::create(repo.path.join("refs/heads/main.lock")).unwrap();
    // Still too young to remove when git first gives up.
    lock.set_modified(SystemTime::now() - refs::STALE_LOCK + Duration::from_secs(7)).unwrap();

    repo.update_refs(&[RefChange::branch("main", None, Some(first))]).await.unwrap();
}

#[tokio::test]
async fn only_names_and_ids_resolve() {
    let (_folder, repo) = repository().await;
    let first = commit(&repo, None, "a", "1").await;
    let second = commit(&repo, Some(&first), "a", "2").await;
    let tag = repo.write_tag("v1", &first, &ada(), "First").await.unwrap();
    repo.set_ref("refs/heads/main", Some(&second)).await.unwrap();
    repo.set_ref("refs/tags/main", Some(&first)).await.unwrap();
    repo.set_ref("refs/tags/v1", Some(&tag)).await.unwrap();

    for (name, expected) in [
        ("main", &second),
        ("HEAD", &second),
        ("refs/tags/main", &first),
        ("v1", &first),
        (first.short(), &first),
    ] {
        assert_eq!(repo.resolve(name).await.unwrap().as_ref(), Some(expected), "{name}");
    }
    for name in ["--all", "main~1", ":/Write", "ma*", "", "main\nv1", &"f".repeat(40)] {
        assert_eq!(repo.resolve(name).await.unwrap(), None, "{name}");
    }
    assert_eq!(repo.find_ref("v1").await.unwrap().unwrap().message, "First");
    assert!(repo.commit(&Sha::parse(&"f".repeat(40)).unwrap()).await.unwrap().is_none());
}

#[tokio::test]
async fn merges_and_rebases_combine_or_name_the_conflict() {
    let (_folder, repo) = repository().await;
    let base = commit(&repo, None, "a", "base").await;
    let target = commit(&repo, Some(&base), "a", "target").await;
    let first = commit(&repo, Some(&base), "b", "1").await;
    let source = commit(&repo, Some(&first), "b", "2").await;
    let rival = commit(&repo, Some(&base), "a", "rival").await;
    let unrelated = commit(&repo, None, "z", "z").await;

    let Combined::Clean(tree) = repo.merge_trees(&target, &source).await.unwrap() else {
        panic!("conflict")
    };
    let Combined::Clean(tip) = repo.rebase(&source, &target, &ada()).await.unwrap() else {
        panic!("conflict")
    };
    let replayed = repo.history(&tip, &History::after(&target)).await.unwrap();
    assert_eq!((replayed.len(), &replayed[0].tree, &replayed[1].parents[0]), (2, &tree, &target));
    assert_eq!(repo.rebase(&source, &base, &ada()).await.unwrap(), Combined::Clean(source));
    assert_eq!(
        repo.merge_trees(&target, &rival).await.unwrap(),
        Combined::Conflict(vec!["a".into()])
    );
    assert_eq!(
        repo.rebase(&rival, &target, &ada()).await.unwrap(),
        Combined::Conflict(vec!["a".into()])
    );
    assert_eq!(
        repo.merge_trees(&target, &unrelated).await.unwrap(),
        Combined::Conflict(Vec::new())
    );
}
