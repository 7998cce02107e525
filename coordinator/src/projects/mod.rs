//! Projects, and the groups that they live in. Neither ever moves or changes its path, so a path
//! or a lineage that was copied elsewhere stays true.

pub mod files;
pub mod groups;
mod lifecycle;
pub mod names;
pub mod refs;
mod settings;

pub use groups::{Namespace, NamespaceKind};
pub use lifecycle::{check_default_branch, create, delete, update};
pub use settings::{MergeMethod, Settings};

use crate::access::Visibility;
use crate::app::App;

#[derive(Clone, Debug)]
pub struct Project {
    pub id: i64,
    pub namespace_id: i64,
    pub name: String,
    pub path: String,
    /// With its groups, such as `team/backend/app`.
    pub full_path: String,
    pub description: String,
    pub visibility: Visibility,
    pub default_branch: String,
    pub settings: Settings,
    pub created_at: i64,
}

impl Project {
    /// A private project that is not stored yet.
    pub fn new(namespace: &Namespace, name: String, path: String) -> Self {
        Self {
            id: 0,
            namespace_id: namespace.id,
            name,
            full_path: format!("{}/{path}", namespace.full_path),
            path,
            description: String::new(),
            visibility: Visibility::Private,
            default_branch: "main".to_owned(),
            settings: Settings::default(),
            created_at: crate::time::now(),
        }
    }

    pub fn namespace_path(&self) -> &str {
        self.full_path.rsplit_once('/').map_or("", |(namespace, _)| namespace)
    }

    pub fn root_namespace_path(&self) -> &str {
        self.full_path.split('/').next().unwrap_or_default()
    }

    pub fn ci_config_path(&self) -> &str {
        if self.settings.ci_config_path.is_empty() {
            ".gitlab-ci.yml"
        } else {
            &self.settings.ci_config_path
        }
    }

    pub fn web_url(&self, app: &App) -> String {
        format!("{}/{}", app.external_url, self.full_path)
    }

    pub fn http_url(&self, app: &App) -> String {
        format!("{}.git", self.web_url(app))
    }
}
