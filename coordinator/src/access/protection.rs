//! Protected branches and tags: who may move which ref, and how. No IO.

use super::Role;
use crate::git::{RefKind, is_valid_ref_name};

/// Who a protection lets through. The numbers are GitLab's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    NoOne = 0,
    Developers = 30,
    Maintainers = 40,
    Administrators = 60,
}

impl Level {
    pub fn from_number(number: i64) -> Option<Self> {
        [Self::NoOne, Self::Developers, Self::Maintainers, Self::Administrators]
            .into_iter()
            .find(|level| *level as i64 == number)
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::NoOne => "No one",
            Self::Developers => "Developers + Maintainers",
            Self::Maintainers => "Maintainers",
            Self::Administrators => "Admins",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Protection {
    pub id: i64,
    pub kind: RefKind,
    /// A name in which `*` stands for any text, slashes included.
    pub pattern: String,
    /// For a tag, who may create it.
    pub push: Level,
    pub merge: Level,
    pub allow_force_push: bool,
}

impl Protection {
    /// For maintainers only, as a default branch starts out.
    pub fn new(kind: RefKind, pattern: &str) -> Self {
        let (push, merge) = (Level::Maintainers, Level::Maintainers);
        Self { id: 0, kind, pattern: pattern.to_owned(), push, merge, allow_force_push: false }
    }

    pub fn is_valid_pattern(pattern: &str) -> bool {
        is_valid_ref_name(&pattern.replace('*', "x"))
    }

    fn covers(&self, kind: RefKind, name: &str) -> bool {
        self.kind == kind && matches_pattern(&self.pattern, name)
    }
}

fn matches_pattern(pattern: &str, name: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(rest) = parts.next().and_then(|first| name.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let after = |rest: &'_ str, part| rest.find(part).map(|start: usize| start + str::len(part));
    let rest = parts.try_fold(rest, |rest, part| rest.get(after(rest, part)?..));
    rest.is_some_and(|rest| rest.ends_with(last))
}

/// What is done to a ref.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Create,
    FastForward,
    Rewrite,
    DeleteByPush,
    /// Asked for by name through the API, so not the accident that `git push --mirror` can be.
    DeleteByName,
}

/// Why a ref may not move, in words for the person who pushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("You are not allowed to push code to this project.")]
    NoPushRight,
    #[error("Only branches, tags and notes can be pushed.")]
    ReservedRef,
    #[error("The name is not valid for a branch or tag.")]
    BadName,
    #[error("A branch must point at a commit.")]
    NotACommit,
    #[error("You are not allowed to push code to protected branches on this project.")]
    ProtectedBranch,
    #[error("You are not allowed to force push code to a protected branch on this project.")]
    ForcePush,
    #[error("You are not allowed to create this tag as it is protected.")]
    ProtectedTag,
    #[error("Protected tags cannot be updated.")]
    TagUpdate,
    #[error("A protected branch or tag can only be deleted by a maintainer, through the API.")]
    ProtectedDeletion,
    #[error("The default branch of a project cannot be deleted.")]
    DefaultBranch,
    #[error("The project has no default branch yet. Ask a maintainer to push one.")]
    NoDefaultBranch,
    #[error("A branch and a tag cannot have the same name if only one of them is protected.")]
    Namesake,
}

/// What one caller may do to the refs of one project. Where several protections cover a ref, the
/// most permissive counts, as in GitLab.
#[derive(Clone, Debug)]
pub struct RefRules {
    pub protections: Vec<Protection>,
    pub default_branch: String,
    pub role: Option<Role>,
    pub is_admin: bool,
}

impl RefRules {
    pub fn is_protected(&self, kind: RefKind, name: &str) -> bool {
        self.covering(kind, name).next().is_some()
    }

    pub fn may_push(&self, kind: RefKind, name: &str) -> bool {
        self.passes(kind, name, |protection| protection.push)
    }

    pub fn may_merge(&self, branch: &str) -> bool {
        self.passes(RefKind::Branch, branch, |protection| protection.merge)
            || self.may_push(RefKind::Branch, branch)
    }

    /// A pipeline on a protected ref gets the protected variables, so it takes the right to change
    /// that ref.
    pub fn may_run_pipeline(&self, kind: RefKind, name: &str) -> bool {
        match kind {
            RefKind::Branch => self.may_merge(name),
            RefKind::Tag => self.may_push(kind, name),
        }
    }

    /// The first branch becomes the default branch, and is protected.
    pub fn check_first_branch(&self) -> Result<(), Refusal> {
        require(self.role >= Some(Role::Maintainer), Refusal::NoDefaultBranch)
    }

    /// The ref that must not exist if this one is to be created. Includes, triggers and artifacts
    /// name a ref without its kind, so an unprotected one could pass for its protected namesake.
    pub fn forbidden_namesake(&self, full_name: &str) -> Option<String> {
        let (kind, name) = RefKind::split(full_name)?;
        let other = if kind == RefKind::Branch { RefKind::Tag } else { RefKind::Branch };
        (self.is_protected(kind, name) != self.is_protected(other, name))
            .then(|| other.qualify(name))
    }

    pub fn check(&self, full_name: &str, step: Move) -> Result<(), Refusal> {
        require(self.role >= Some(Role::Developer), Refusal::NoPushRight)?;
        let Some((kind, name)) = RefKind::split(full_name) else {
            let notes = full_name.strip_prefix("refs/notes/");
            return require(notes.is_some_and(is_valid_ref_name), Refusal::ReservedRef);
        };
        require(is_valid_ref_name(name), Refusal::BadName)?;
        let deletes = matches!(step, Move::DeleteByPush | Move::DeleteByName);
        require(
            !(deletes && kind == RefKind::Branch && name == self.default_branch),
            Refusal::DefaultBranch,
        )?;
        if !self.is_protected(kind, name) {
            return Ok(());
        }
        match (kind, step) {
            (_, Move::DeleteByPush) => Err(Refusal::ProtectedDeletion),
            (_, Move::DeleteByName) => {
                require(self.role >= Some(Role::Maintainer), Refusal::ProtectedDeletion)
            }
            (RefKind::Tag, Move::Create) => {
                require(self.may_push(kind, name), Refusal::ProtectedTag)
            }
            (RefKind::Tag, _) => Err(Refusal::TagUpdate),
            (RefKind::Branch, _) => {
                require(self.may_push(kind, name), Refusal::ProtectedBranch)?;
                let may_force =
                    self.covering(kind, name).any(|protection| protection.allow_force_push);
                require(step != Move::Rewrite || may_force, Refusal::ForcePush)
            }
        }
    }

    /// Whether some protection opens the branch to developers, for pushing and for merging.
    pub fn open_to_developers(&self, branch: &str) -> (bool, bool) {
        let any = |level: fn(&Protection) -> Level| {
            self.covering(RefKind::Branch, branch)
                .any(|protection| level(protection) == Level::Developers)
        };
        (any(|protection| protection.push), any(|protection| protection.merge))
    }

    fn covering(&self, kind: RefKind, name: &str) -> impl Iterator<Item = &Protection> {
        self.protections.iter().filter(move |protection| protection.covers(kind, name))
    }

    fn passes(&self, kind: RefKind, name: &str, level: fn(&Protection) -> Level) -> bool {
        let admitted = |protection: &Protection| match level(protection) {
            Level::NoOne => false,
            Level::Developers => true,
            Level::Maintainers => self.role >= Some(Role::Maintainer),
            Level::Administrators => self.is_admin,
        };
        self.role >= Some(Role::Developer)
            && (!self.is_protected(kind, name) || self.covering(kind, name).any(admitted))
    }
}

fn require(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}

#[cfg(test)]
mod tests {
    use super::Move::*;
    use super::Role::*;
    use super::*;

    fn rules(role: Role) -> RefRules {
        let branch = |pattern| Protection::new(RefKind::Branch, pattern);
        let protections = vec![
            branch("main"),
            Protection { push: Level::NoOne, merge: Level::Developers, ..branch("release/*") },
            Protection {
                push: Level::Developers,
                allow_force_push: true,
                ..branch("release/*-wip")
            },
            Protection::new(RefKind::Tag, "v*"),
        ];
        RefRules { protections, default_branch: "main".into(), role: Some(role), is_admin: false }
    }

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in [
            ("main", "main"),
            ("*", "a/b"),
            ("a*", "a"),
            ("*-stable", "1-stable"),
            ("a*b*c", "abbc"),
        ] {
            assert!(matches_pattern(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in
            [("main", "main2"), ("main", "Main"), ("a*a", "a"), ("a*b*b", "ab"), ("v1.*", "v1x0")]
        {
            assert!(!matches_pattern(pattern, name), "{pattern} {name}");
        }
    }

    #[test]
    fn refs_move_only_as_their_protections_allow() {
        let cases = [
            (Reporter, "refs/heads/topic", Create, Err(Refusal::NoPushRight)),
            (Developer, "refs/heads/topic", Rewrite, Ok(())),
            (Developer, "refs/heads/main", FastForward, Err(Refusal::ProtectedBranch)),
            (Maintainer, "refs/heads/main", FastForward, Ok(())),
            (Owner, "refs/heads/main", Rewrite, Err(Refusal::ForcePush)),
            (Owner, "refs/heads/main", DeleteByName, Err(Refusal::DefaultBranch)),
            (Owner, "refs/heads/release/1", Create, Err(Refusal::ProtectedBranch)),
            (Owner, "refs/heads/release/1", DeleteByPush, Err(Refusal::ProtectedDeletion)),
            (Maintainer, "refs/heads/release/1", DeleteByName, Ok(())),
            (Developer, "refs/heads/release/1", DeleteByName, Err(Refusal::ProtectedDeletion)),
            (Developer, "refs/heads/release/1-wip", Rewrite, Ok(())),
            (Developer, "refs/tags/v1", Create, Err(Refusal::ProtectedTag)),
            (Developer, "refs/tags/main", Create, Ok(())),
            (Maintainer, "refs/tags/v1", Create, Ok(())),
            (Owner, "refs/tags/v1", FastForward, Err(Refusal::TagUpdate)),
            (Owner, "refs/pipelines/1", Create, Err(Refusal::ReservedRef)),
            (Owner, "refs/merge-requests/1/head", Rewrite, Err(Refusal::ReservedRef)),
            (Owner, "refs/heads/--force", Create, Err(Refusal::BadName)),
        ];
        for (role, name, step, expected) in cases {
            assert_eq!(rules(role).check(name, step), expected, "{role:?} {name} {step:?}");
        }
    }

    #[test]
    fn merging_can_be_open_where_pushing_is_not() {
        assert!(rules(Developer).may_merge("release/1"));
        assert!(rules(Developer).may_run_pipeline(RefKind::Branch, "release/1"));
        assert!(!rules(Developer).may_merge("main"));
        assert!(!rules(Reporter).may_merge("release/1"));
    }
}
