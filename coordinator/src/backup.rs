//! `backup`, `restore` and `move-to-postgres`.
//!
//! A backup has one form, whatever it was taken from: that of a single server's data folder.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::objects::Objects;
use crate::secrets::{KEY_FILE, Sealer};
use crate::settings::Storage;
use crate::storage::{DATABASE_FILE, MOVED_DATABASE_FILE, OBJECTS_DIR, REPOSITORIES_DIR};
use crate::store::Link;
use crate::time;

/// Written last, so a folder that has it is a whole backup.
const MANIFEST: &str = "backup.json";

#[derive(clap::Args)]
pub struct Args {
    /// The backup's folder
    folder: PathBuf,
    #[command(flatten)]
    storage: Storage,
}

pub async fn backup(Args { folder, storage }: Args) -> Result<()> {
    let mut source = match &storage.database_url {
        Some(url) => Link::postgres(url).await?,
        None => Link::read_sqlite(&storage.data_dir.join(DATABASE_FILE)).await?,
    };
    let repositories = storage.data_dir.join(REPOSITORIES_DIR);
    ensure!(
        repositories.is_dir(),
        "{} is not a coordinator's data folder",
        storage.data_dir.display()
    );
    ensure!(
        !std::path::absolute(&folder)?.starts_with(std::path::absolute(&repositories)?),
        "a backup cannot be among the repositories"
    );
    ensure_empty(&folder)?;
    DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;

    // The database first: the commits and objects that it names are older than it is.
    let mut database = Link::create_sqlite(&folder.join(DATABASE_FILE)).await?;
    let rows = source.copy_to(&mut database).await?;
    let (from, to) = (Objects::open(&storage)?, Objects::folder(&folder.join(OBJECTS_DIR))?);
    let listed = database.objects().await?;
    let missing = copy_objects(&from, &to, &listed).await?;
    // An object may have expired since the snapshot. If it is still on record, it is lost.
    let still_listed = if missing.is_empty() { Vec::new() } else { source.objects().await? };
    if let Some((key, _)) = still_listed.iter().find(|(key, _)| missing.contains(key)) {
        anyhow::bail!("the object {key} is missing; is --object-store-url the server's?");
    }
    let repositories = copy_repositories(&storage.data_dir, &folder)?;
    let has_key = storage.secret_key.is_none() && copy_key(&storage.data_dir, &folder)?;

    let manifest = serde_json::json!({
        "release": env!("CARGO_PKG_VERSION"),
        "created_at": time::iso(time::now()),
        "expired_objects": missing,
    });
    fs::write(folder.join(MANIFEST), format!("{manifest:#}\n"))?;
    File::open(folder.join(MANIFEST))?.sync_all()?;
    let objects = listed.len() - missing.len();
    println!(
        "Saved {rows} rows, {repositories} repositories and {objects} objects in {}.",
        folder.display()
    );
    if !has_key {
        println!("The secret key is not in the backup. Keep it: a restore needs it.");
    }
    Ok(())
}

pub async fn restore(Args { folder, storage }: Args) -> Result<()> {
    let manifest = fs::read(folder.join(MANIFEST));
    let manifest = manifest.with_context(|| {
        format!("{} is not a whole backup: it has no {MANIFEST}", folder.display())
    })?;
    let manifest: serde_json::Value =
        serde_json::from_slice(&manifest).context("the backup's manifest is damaged")?;
    let mut source = Link::read_sqlite(&folder.join(DATABASE_FILE)).await?;
    ensure_key(&mut source, &Storage { data_dir: folder.clone(), ..storage.clone() }).await?;
    ensure_empty(&storage.data_dir)?;
    let mut postgres = match &storage.database_url {
        Some(url) => Some(Link::postgres(url).await?),
        None => None,
    };
    if let Some(postgres) = &mut postgres {
        postgres.ensure_empty().await?;
    }
    storage.create_data_dir()?;
    let _sole_user = storage.lock()?;

    let (from, to) = (Objects::folder(&folder.join(OBJECTS_DIR))?, Objects::open(&storage)?);
    let listed = source.objects().await?;
    let missing = copy_objects(&from, &to, &listed).await?;
    let had_expired = |key: &&String| {
        manifest["expired_objects"]
            .as_array()
            .is_some_and(|keys| keys.contains(&key.as_str().into()))
    };
    if let Some(key) = missing.iter().find(|key| !had_expired(key)) {
        anyhow::bail!("the backup is damaged: it lacks the object {key}");
    }
    let repositories = copy_repositories(&folder, &storage.data_dir)?;
    if storage.secret_key.is_none() {
        copy_key(&folder, &storage.data_dir)?;
    }
    // The database last, so that no server runs on half a restore.
    let mut target = match postgres {
        Some(postgres) => postgres,
        None => Link::create_sqlite(&storage.data_dir.join(DATABASE_FILE)).await?,
    };
    let rows = source.copy_to(&mut target).await?;
    println!(
        "Restored {rows} rows, {repositories} repositories and {} objects.",
        listed.len() - missing.len()
    );
    Ok(())
}

pub async fn move_to_postgres(storage: Storage) -> Result<()> {
    let url = storage.database_url.as_ref().context("--database-url must name the new database")?;
    let file = storage.data_dir.join(DATABASE_FILE);
    ensure!(file.exists(), "there is no database at {}", file.display());
    let _sole_user = Storage { database_url: None, ..storage.clone() }
        .lock()
        .context("stop the server first")?;
    let mut target = Link::postgres(url).await?;
    target.ensure_empty().await?;
    // Opened as for a backup, which folds the write-ahead log into the one file that is kept.
    let mut source = Link::create_sqlite(&file).await?;
    if storage.object_store_url.is_some() {
        let from = Objects::folder(&storage.data_dir.join(OBJECTS_DIR))?;
        let listed = source.objects().await?;
        let missing = copy_objects(&from, &Objects::open(&storage)?, &listed).await?;
        println!(
            "Copied {} objects from the data folder to the object store.",
            listed.len() - missing.len()
        );
    }
    let rows = source.copy_to(&mut target).await?;
    let kept = storage.data_dir.join(MOVED_DATABASE_FILE);
    fs::rename(&file, &kept)?;
    println!(
        "Copied {rows} rows. Start the server with --database-url; the old database is {}.",
        kept.display()
    );
    Ok(())
}

fn ensure_empty(folder: &Path) -> Result<()> {
    // The root of a fresh volume has a lost+found.
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    ensure!(
        entries.all(|entry| entry.file_name() == "lost+found"),
        "{} is not empty",
        folder.display()
    );
    Ok(())
}

async fn ensure_key(backup: &mut Link, storage: &Storage) -> Result<()> {
    let advice = "give the key that the backed-up server used in CI_COORDINATOR_SECRET_KEY";
    ensure!(
        storage.secret_key.is_some() || storage.data_dir.join(KEY_FILE).exists(),
        "the backup holds no secret key; {advice}"
    );
    let fingerprint = Sealer::load(storage)?.fingerprint();
    ensure!(
        backup.key_fingerprint().await?.is_none_or(|stored| stored == fingerprint),
        "this is not the backup's secret key; {advice}"
    );
    Ok(())
}

fn copy_key(from: &Path, to: &Path) -> Result<bool> {
    let exists = from.join(KEY_FILE).exists();
    if exists {
        copy_tree(&from.join(KEY_FILE), &to.join(KEY_FILE))?;
    }
    Ok(exists)
}

/// Checks each against its digest. Returns the keys of those that `from` does not have.
async fn copy_objects(
    from: &Objects,
    to: &Objects,
    objects: &[(String, String)],
) -> Result<Vec<String>> {
    let copy = async |(key, sha256): &(String, String)| {
        let mut parts = match from.stream(key, None).await {
            Err(error)
                if matches!(error.downcast_ref(), Some(object_store::Error::NotFound { .. })) =>
            {
                return Ok(Some(key.clone()));
            }
            parts => parts?,
        };
        let mut upload = to.create_at(key.clone());
        while let Some(part) = parts.try_next().await? {
            upload.write(part).await?;
        }
        ensure!(upload.finish().await?.sha256 == *sha256, "the object {key} is damaged");
        Ok(None)
    };
    stream::iter(objects)
        .map(copy)
        .buffer_unordered(8)
        .try_filter_map(async |key| Ok(key))
        .try_collect()
        .await
}

/// Blocks, as nothing else is running.
fn copy_repositories(from: &Path, to: &Path) -> Result<usize> {
    let (from, to) = (from.join(REPOSITORIES_DIR), to.join(REPOSITORIES_DIR));
    fs::create_dir_all(&to)?;
    let mut count = 0;
    for entry in fs::read_dir(&from).with_context(|| format!("cannot read {}", from.display()))? {
        let source = entry?.path();
        let Some(name) =
            source.file_name().filter(|_| source.extension().is_some_and(|e| e == "git"))
        else {
            continue;
        };
        // A repack or a deletion can take files away during the copy.
        let mut attempts = (0..3).map(|_| copy_repository(&source, &to.join(name)));
        if !attempts.any(|outcome| outcome.is_ok()) && source.exists() {
            copy_repository(&source, &to.join(name))
                .with_context(|| format!("cannot copy {}", source.display()))?;
        }
        count += 1;
    }
    Ok(count)
}

/// Refs before objects, so that a push during the copy leaves no ref without its commits.
fn copy_repository(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    fs::create_dir(to)?;
    let mut names =
        fs::read_dir(from)?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
    names.sort_by_key(|name| (name != "refs", name == "objects"));
    names.iter().try_for_each(|name| copy_tree(&from.join(name), &to.join(name)))?;
    let check = Command::new("git")
        .arg("--git-dir")
        .arg(to)
        .args(["fsck", "--connectivity-only", "--no-dangling"])
        .output();
    let check = check.context("cannot run git")?;
    ensure!(check.status.success(), "git fsck: {}", String::from_utf8_lossy(&check.stderr).trim());
    Ok(())
}

fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    // A lock that git held for a moment would block its ref for ever.
    if from.extension().is_some_and(|extension| extension == "lock") {
        return Ok(());
    }
    if from.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy_tree(&from.join(&name), &to.join(&name))?;
        }
    } else {
        fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    }
    Ok(File::open(to)?.sync_all()?)
}
