//! Everything around one job, and the variables that it sees, in GitLab's order of precedence.

use anyhow::{Context, Result};

use super::dependencies::Selection;
use super::{Details, Pipeline, predefined, variables};
use crate::access::User;
use crate::app::App;
use crate::ci_config::{self, Variable};
use crate::job::Job;
use crate::projects::Project;
use crate::runners::Runner;
use crate::store;

pub(super) struct JobScope<'a> {
    pub job: &'a Job,
    pub spec: ci_config::Job,
    pub pipeline: Pipeline,
    pub details: Details,
    pub project: Project,
    pub user: Option<User>,
    /// From the dotenv reports of the jobs that it depends on.
    pub inherited: Vec<Variable>,
    /// Given when it was played.
    pub manual: Vec<Variable>,
}

/// A runner that is about to get the job, and the job's token.
#[derive(Clone, Copy)]
pub(super) struct Holder<'a> {
    pub runner: &'a Runner,
    pub token: &'a str,
}

/// A job's variables, weakest first. Duplicates stay, and the last of a name counts.
#[derive(Default)]
pub(super) struct Layers {
    variables: Vec<Variable>,
    /// Whether each may be shown to service containers.
    pub public: Vec<bool>,
}

impl Layers {
    fn add(&mut self, variables: Vec<Variable>, public: bool) {
        self.variables.extend(variables);
        self.public.resize(self.variables.len(), public);
    }

    pub(super) fn expanded(&self) -> Vec<Variable> {
        ci_config::expand_all(&self.variables)
    }
}

impl<'a> JobScope<'a> {
    pub(super) async fn load(app: &App, job: &'a Job) -> Result<Self> {
        let db = &app.db;
        let spec = store::processing::spec(db, job.id).await?;
        let pipeline =
            store::pipelines::find(db, job.pipeline_id).await?.context("the pipeline is gone")?;
        let details = store::pipelines::details(db, &app.sealer, job.pipeline_id).await?;
        let project =
            store::projects::find(db, job.project_id).await?.context("the project is gone")?;
        let user = store::users::find(db, job.user_id.unwrap_or(pipeline.user_id)).await?;
        let inherited =
            store::job_variables::dotenv(db, &app.sealer, job, &Selection::of(&spec)).await?;
        let manual = match spec.start {
            ci_config::Start::Automatic => Vec::new(),
            _ => store::job_variables::manual(db, &app.sealer, job.id).await?,
        };
        Ok(Self { job, spec, pipeline, details, project, user, inherited, manual })
    }

    pub(super) async fn variables(&self, app: &App, holder: Option<Holder<'_>>) -> Result<Layers> {
        let Self { job, spec, pipeline, details, project, .. } = self;
        let environment = spec.environment.as_ref();
        let scope = environment.map(|environment| environment.name.as_str());
        let settings =
            variables::of_settings(app, project, &job.group_ids, pipeline, scope).await?;

        let mut layers = Layers::default();
        layers.add(predefined::of_attempt(app, project, job), true);
        if let Some(Holder { token, .. }) = holder {
            let token_variable = Variable { masked: true, ..Variable::new("CI_JOB_TOKEN", token) };
            let url = Variable::new("CI_REPOSITORY_URL", self.repository_url(app, token));
            layers.add(vec![token_variable, url], false);
        }
        layers.add(predefined::of_job(job, spec), true);
        layers.add(predefined::of_server(app), true);
        layers.add(predefined::of_project(app, project), true);
        layers.add(predefined::of_pipeline(pipeline, &details.facts), true);
        layers.add(
            holder.map(|holder| predefined::of_runner(holder.runner)).unwrap_or_default(),
            true,
        );
        layers.add(spec.variables.clone(), true);
        layers.add(self.user.as_ref().map(predefined::of_user).unwrap_or_default(), true);
        layers.add(self.inherited.clone(), false);
        layers.add(settings, false);
        layers.add(details.variables.clone(), false);
        layers.add(self.manual.clone(), false);
        layers.add(environment.map(predefined::of_environment).unwrap_or_default(), true);
        Ok(layers)
    }

    pub(super) fn repository_url(&self, app: &App, token: &str) -> String {
        self.project.http_url(app).replacen("://", &format!("://gitlab-ci-token:{token}@"), 1)
    }
}
