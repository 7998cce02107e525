//! Rewrites a classic configuration for the unified semantics.
//!
//! Keywords are changed where they are written, so templates stay templates. As a template may
//! mean different things to different jobs, the result is compiled and compared with the original,
//! and a job that came out wrong gets keys of its own. If even that fails, the same is done to the
//! merged configuration, in which nothing is shared.

mod editor;
mod translate;

use std::collections::{BTreeMap, HashMap};

use serde_json::json;

use self::editor::{Editor, Texts};
use super::context::{Context, Files, Root};
use super::error::Error;
use super::plan::{Plan, Semantics, Start};
use super::planner::{self, Mode};
use super::problem::Problem;
use super::session::Session;
use super::syntax::is_job_name;
use super::syntax::job::Definition;
use super::syntax::timing::{AllowFailure, Timing};
use super::yaml::{Entry, Map, Node, Position, emit};
use super::{Loaded, load};

/// A job's rules beyond this many are not simulated.
const MAX_VARIANTS: usize = 8;

pub struct Migration {
    /// The new text of the first file, and of each included file that changed, by name.
    pub files: Vec<(String, String)>,
    /// The files could not be changed in place, so the first now holds the merged configuration.
    pub merged: bool,
    /// Pipelines of all jobs, with each job's first rule applied, then its second, and so on.
    /// None if the configuration was unified already.
    pub variants: Vec<Plan>,
    /// Jobs with `dependencies` that have `needs` only in some rules.
    pub fetch_more_artifacts: Vec<String>,
}

/// With `includes` false, only the first file may change.
pub fn migrate(
    name: &str,
    content: &[u8],
    context: &Context,
    files: &dyn Files,
    includes: bool,
) -> Result<Migration, Error> {
    let session = Session::new(context, files);
    let classic = load(&session, Root::Text { name, content })?;
    let variant = |rule| {
        planner::plan(&Session::new(context, files), &classic.configuration, Mode::AllJobs { rule })
    };
    planner::plan(&session, &classic.configuration, Mode::AllJobs { rule: None })?;
    let mut migration = Migration {
        files: Vec::new(),
        merged: false,
        variants: Vec::new(),
        fetch_more_artifacts: Vec::new(),
    };
    let jobs = &classic.configuration.jobs;
    if classic.configuration.workflow.semantics == Semantics::Unified {
        migration.files.extend(session.sources().into_iter().next());
        return Ok(migration);
    }
    let most_rules = jobs.iter().map(|job| job.admitting_rules().count()).max().unwrap_or(0);
    migration.variants = (0..most_rules.clamp(1, MAX_VARIANTS))
        .filter_map(|rule| variant(Some(rule)).ok())
        .collect();
    migration.fetch_more_artifacts =
        jobs.iter().filter(|job| loses_dependencies(job)).map(|job| job.job.name.clone()).collect();

    let own_files = classic.included.iter().filter(|file| includes && file.kind == "local");
    let editable = [name].into_iter().chain(own_files.map(|file| file.location.as_str())).collect();
    let in_place = Rewriter { context, files, name, editable, classic: &classic };
    migration.files =
        match in_place.rewrite(&session) {
            Some(rewritten) => rewritten,
            None => {
                migration.merged = true;
                rewrite_merged(&in_place).ok_or_else(|| {
                    let problem = Problem::new(
                        Position::START,
                        "this configuration cannot be migrated automatically",
                    );
                    session.fail(problem.suggest(
                        "set `workflow:semantics: unified`, and follow the errors of `lint`",
                    ));
                    session.failure()
                })?
            }
        };
    Ok(migration)
}

fn rewrite_merged(original: &Rewriter<'_>) -> Option<Vec<(String, String)>> {
    let mut merged = original.classic.merged.as_map()?.clone();
    merged.retain(|key, _| !key.starts_with('.'));
    for (_, job) in merged.iter_mut().filter(|(key, _)| is_job_name(key)) {
        let mut keys = job.node.as_map()?.clone();
        keys.shift_remove("extends");
        job.node = Node::map(keys, job.key_at);
    }
    let section = |entry| emit(&Node::map(Map::from([entry]), Position::START));
    let text = merged.into_iter().map(section).collect::<Vec<_>>().join("\n");
    // The inputs have been filled in.
    let context = &Context { inputs: Default::default(), ..original.context.clone() };
    let (files, name) = (original.files, original.name);
    let session = Session::new(context, files);
    let classic = &load(&session, Root::Text { name, content: text.as_bytes() }).ok()?;
    Rewriter { context, files, name, editable: vec![name], classic }.rewrite(&session)
}

struct Rewriter<'a> {
    context: &'a Context,
    files: &'a dyn Files,
    name: &'a str,
    editable: Vec<&'a str>,
    classic: &'a Loaded,
}

impl Rewriter<'_> {
    fn rewrite(&self, session: &Session<'_>) -> Option<Vec<(String, String)>> {
        let original = session.sources();
        let texts = self.edit(&original, &|editor| self.translate(editor));
        let (sources, first_try) = self.reload(texts)?;
        let texts = self.edit(&sources, &|editor| self.correct(editor, &first_try));
        let (mut sources, unified) = self.reload(texts)?;
        let (old, new) = (&self.classic.configuration.jobs, &unified.configuration.jobs);
        let same = |(old, new): (&Definition, &Definition)| {
            old.job == new.job
                && outcomes(old, &old.timing, Semantics::Classic)
                    == outcomes(new, &new.timing, Semantics::Unified)
        };
        (old.len() == new.len() && old.iter().zip(new).all(same)).then_some(())?;
        sources.retain(|source| source.0 == self.name || !original.contains(source));
        Some(sources)
    }

    /// The files that may change, by name, with the edits made.
    fn edit(
        &self,
        sources: &[(String, String)],
        edits: &dyn Fn(&mut Editor<'_>),
    ) -> HashMap<String, String> {
        let editable =
            (0..).zip(sources).filter(|(_, (name, _))| self.editable.contains(&name.as_str()));
        let texts: Texts = editable.map(|(file, (_, text))| (file, text.clone())).collect();
        let mut editor = Editor::new(&texts);
        edits(&mut editor);
        let named =
            |(file, text): (u32, String)| Some((sources.get(file as usize)?.0.clone(), text));
        editor.finish().into_iter().filter_map(named).collect()
    }

    fn reload(&self, texts: HashMap<String, String>) -> Option<(Vec<(String, String)>, Loaded)> {
        let session = Session::new(self.context, self.files).with_texts(texts);
        let loaded = load(&session, Root::Text { name: self.name, content: &[] }).ok()?;
        (loaded.configuration.workflow.semantics == Semantics::Unified)
            .then(|| (session.sources(), loaded))
    }

    fn translate(&self, editor: &mut Editor<'_>) {
        let Some(root) = self.classic.merged.as_map() else { return };
        opt_in(editor, root);
        for (_, job) in root.iter().filter(|(name, _)| is_job_name(name)) {
            replace_timing(editor, &job.node, None);
            for rule in translate::rules_in(job.node.get("rules")) {
                replace_timing(editor, rule, Some(&job.node));
            }
            replace_dependencies(editor, job);
        }
        // Templates that no job uses at the moment.
        let no_job = translate::node(json!({}));
        for (_, Entry { node, .. }) in root.iter().filter(|(name, _)| name.starts_with('.')) {
            let is_rule = ["if", "changes", "exists"].iter().any(|key| node.get(key).is_some());
            if node.as_map().is_some() && !is_rule {
                replace_timing(editor, node, None);
                let rules = translate::rules_in(node.get("rules"));
                rules.into_iter().for_each(|rule| replace_timing(editor, rule, Some(node)));
            } else {
                let rules = translate::rules_in(Some(node));
                rules.into_iter().for_each(|rule| replace_timing(editor, rule, Some(&no_job)));
            }
        }
    }

    /// Gives keys of their own to the jobs that shared text did not suit.
    fn correct(&self, editor: &mut Editor<'_>, unified: &Loaded) {
        let new_jobs: BTreeMap<_, _> =
            unified.configuration.jobs.iter().map(|job| (&job.job.name, job)).collect();
        for old in &self.classic.configuration.jobs {
            let name = &old.job.name;
            let entry = unified.merged.as_map().and_then(|root| root.get(name.as_str()));
            let (Some(new), Some(entry), Some(written)) =
                (new_jobs.get(name), entry, self.classic.merged.get(name))
            else {
                continue;
            };
            let wanted = outcomes(old, &old.timing, Semantics::Classic);
            if wanted == outcomes(new, &new.timing, Semantics::Unified) {
                continue;
            }
            let (own, now) =
                (old.timing.settled(Semantics::Classic), new.timing.settled(Semantics::Unified));
            let mut set = |key, value| editor.set(entry, key, translate::node(value));
            if own.when != now.when {
                set("when", json!(own.when));
            }
            if own.start != now.start {
                let start = translate::entries(written, None)
                    .and_then(|entries| entries.into_iter().next());
                set(
                    "start",
                    start
                        .filter(|_| own.start != Some(Start::Automatic))
                        .map_or(json!("automatic"), |it| it.1),
                );
            }
            if let (Some(AllowFailure::Always(allowed)), false) =
                (&own.allow_failure, own.allow_failure == now.allow_failure)
            {
                set("allow_failure", json!(allowed));
            }
            if wanted != outcomes(new, &own, Semantics::Unified) {
                editor.set(entry, "rules", translate::rules(written));
            }
        }
    }
}

/// How a job runs under each of its rules, or without any. `None` where a rule leaves it out.
fn outcomes(job: &Definition, own: &Timing, semantics: Semantics) -> Vec<Option<Timing>> {
    let timings = match &job.rules {
        Some(rules) => rules.iter().map(|rule| rule.timing.over(own)).collect(),
        None => vec![own.clone()],
    };
    timings
        .iter()
        .map(|timing| (timing.included != Some(false)).then(|| timing.settled(semantics)))
        .collect()
}

fn loses_dependencies(job: &Definition) -> bool {
    let rules_with = |needs: bool| job.admitting_rules().any(|rule| rule.needs.is_some() == needs);
    job.dependencies.is_some() && job.needs.is_none() && rules_with(true) && rules_with(false)
}

fn opt_in(editor: &mut Editor<'_>, root: &Map) {
    let workflow = root.get("workflow");
    if let Some(workflow) = workflow.filter(|workflow| workflow.key_at.file == 0) {
        editor.set(workflow, "semantics", translate::node(json!("unified")));
    } else {
        editor.insert_at_top("workflow:\n  semantics: unified\n\n");
    }
    for rule in translate::rules_in(workflow.and_then(|workflow| workflow.node.get("rules"))) {
        if let Some(when) = rule.as_map().and_then(|rule| rule.get("when")) {
            editor.replace(
                when.key_at,
                &[format!("included: {}", translate::when(rule) != Some("never"))],
            );
        }
    }
}

fn replace_timing(editor: &mut Editor<'_>, node: &Node, job: Option<&Node>) {
    let (Some(keys), Some(entries)) = (node.as_map(), translate::entries(node, job)) else {
        return;
    };
    let mut entries: Vec<_> =
        entries.iter().map(|(key, value)| translate::inline(key, value)).collect();
    if let Some(when) = keys.get("when") {
        editor.replace(when.key_at, &entries);
    } else if let Some(allowed) = keys.get("allow_failure") {
        entries.push(translate::inline("allow_failure", &allowed.node.to_json()));
        editor.replace(allowed.key_at, &entries);
    }
    keys.get("start_in").into_iter().for_each(|start_in| editor.remove(start_in.key_at));
}

fn replace_dependencies(editor: &mut Editor<'_>, job: &Entry) {
    let has = |node: &Node, key| node.get(key).is_some_and(|value| !value.is_null());
    let rules = translate::rules_in(job.node.get("rules"));
    let dependencies = job.node.as_map().and_then(|keys| keys.get("dependencies"));
    let has_needs = has(&job.node, "needs") || rules.iter().any(|rule| has(rule, "needs"));
    let Some(dependencies) = dependencies.filter(|_| has_needs && has(&job.node, "dependencies"))
    else {
        return;
    };
    if let Some(needs) = translate::needs(&job.node, &job.node) {
        editor.set(job, "needs", needs);
    }
    if rules.iter().any(|rule| translate::needs(rule, &job.node).is_some()) {
        editor.set(job, "rules", translate::rules(&job.node));
    }
    // Removing its own key could uncover one that it inherits.
    if editor.writes(job, "dependencies") && !editor.inherits(job) {
        editor.remove(dependencies.key_at);
    } else {
        editor.set(job, "dependencies", translate::node(json!(null)));
    }
}
