//! A rule's `if`: a CEL expression over `job` and `now`.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::{Arc, LazyLock};

use cel::common::ast::{EntryExpr, Expr, LiteralValue, operators};
use cel::{Context, Env, ExecutionError, IdedExpr, Program, Value};

use crate::model::{JobFacts, Time};

const MAX_LENGTH: usize = 4096;
/// Evaluation recurses, on whichever thread judges the job.
const MAX_DEPTH: usize = 24;
/// So does the parser, before the depth is known. This is enough for the longest expression.
const PARSER_STACK_BYTES: usize = 256 << 20;

const FIELDS: [&str; 14] = [
    "id",
    "name",
    "stage",
    "ref",
    "protected",
    "tags",
    "project",
    "namespace",
    "user_id",
    "pipeline_id",
    "source",
    "timeout",
    "upstream",
    "variables",
];
/// These may cost a further request per job.
const DETAILS: [&str; 4] = ["tags", "source", "user_id", "pipeline_id"];

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    // This fails only on a clash of names, and the tests call these functions.
    let _ = env.add_extension(cel::extensions::strings);
    Arc::new(env)
});

#[derive(Clone)]
pub(crate) struct Condition {
    source: Arc<str>,
    program: Arc<Program>,
    fields: BTreeSet<&'static str>,
}

impl fmt::Debug for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}

impl Condition {
    /// Parses an expression and tries each part of it on a sample job, as CEL itself checks no types before it runs.
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_LENGTH {
            return Err(format!("is longer than {MAX_LENGTH} bytes; split it into several rules"));
        }
        std::thread::scope(|scope| {
            let parser = std::thread::Builder::new().stack_size(PARSER_STACK_BYTES);
            let parsing = parser.spawn_scoped(scope, || Self::parse_and_try(source));
            let parsed = parsing.map_err(|error| format!("cannot be checked: {error}"))?.join();
            parsed.unwrap_or_else(|_| Err("not valid CEL".to_owned()))
        })
    }

    fn parse_and_try(source: &str) -> Result<Self, String> {
        let program = ENV.compile(source).map_err(|failure| match failure.errors.first() {
            Some(error) => format!(
                "not valid CEL at line {}, column {}: {}",
                error.pos.0, error.pos.1, error.msg
            ),
            None => "not valid CEL".to_owned(),
        })?;
        let mut survey = Survey::default();
        survey.visit(program.expression(), true)?;
        let sample = Subject::sample(&survey.words);
        survey.calls.iter().try_for_each(|call| sample.check_types(call))?;
        sample.check_is_boolean(program.expression())?;
        let fields = survey.fields;
        Ok(Self { source: source.into(), program: Arc::new(program), fields })
    }

    pub fn needs_job_details(&self) -> bool {
        DETAILS.iter().any(|field| self.fields.contains(field))
    }

    pub fn reads_variables(&self) -> bool {
        self.fields.contains("variables")
    }

    /// The error names no value: CEL's own messages do, and a variable may be a secret.
    pub fn holds(&self, subject: &Subject) -> Result<bool, &'static str> {
        match self.program.execute(&subject.0) {
            Ok(Value::Bool(answer)) => Ok(answer),
            Ok(_) => Err("it gave neither true nor false"),
            Err(ExecutionError::NoSuchKey(_)) => Err("it read a variable or key that is not there"),
            Err(ExecutionError::IndexOutOfBounds(_)) => Err("it read past the end of a list"),
            Err(ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_)) => {
                Err("it divided by zero")
            }
            Err(ExecutionError::Overflow(..)) => Err("a number overflowed"),
            Err(_) => Err("a function or operator could not use the value that it was given"),
        }
    }
}

/// A job and a time, as conditions see them.
pub(crate) struct Subject(Context<'static, 'static>);

impl Subject {
    pub fn new(facts: &JobFacts, variables: &[(String, String)], now: Time) -> Self {
        // Plain literals are signed in CEL, and arithmetic does not mix the two kinds.
        let int = |number: u64| Value::Int(i64::try_from(number).unwrap_or(i64::MAX));
        let variables: HashMap<String, String> = variables.iter().cloned().collect();
        let job: HashMap<&str, Value> = HashMap::from([
            ("id", int(facts.id)),
            ("name", facts.name.as_str().into()),
            ("stage", facts.stage.as_str().into()),
            ("ref", facts.git_ref.as_str().into()),
            ("protected", facts.protected.into()),
            ("tags", facts.tags.clone().into()),
            ("project", (&*facts.project).into()),
            (
                "namespace",
                facts.project.rsplit_once('/').map_or("", |(namespace, _)| namespace).into(),
            ),
            ("user_id", int(facts.user_id)),
            ("pipeline_id", int(facts.pipeline_id)),
            ("source", facts.source.as_str().into()),
            ("timeout", int(facts.timeout)),
            ("upstream", (&*facts.upstream).into()),
            ("variables", variables.into()),
        ]);
        let moment = i64::try_from(now.0)
            .ok()
            .and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
        let moment = moment.and_then(|moment| moment.to_string().parse().ok());
        let mut context = Context::with_env(ENV.clone());
        context.add_variable_from_value("job", job);
        context.add_variable_from_value("now", moment.map_or(Value::Null, Value::Timestamp));
        Self(context)
    }

    /// A job that has every variable that an expression could be naming.
    fn sample(words: &[String]) -> Self {
        let variables: Vec<_> = words.iter().map(|word| (word.clone(), "1".to_owned())).collect();
        let facts = JobFacts {
            project: "group/project".into(),
            tags: vec!["tag".to_owned()],
            ..JobFacts::default()
        };
        Self::new(&facts, &variables, Time(0))
    }

    fn check_is_boolean(&self, expression: &IdedExpr) -> Result<(), String> {
        match self.0.resolve(expression) {
            Ok(Value::Bool(_)) => Ok(()),
            Ok(other) => {
                Err(format!("a condition must be true or false, not of type {}", other.type_of()))
            }
            Err(error) => report_mistake(error),
        }
    }

    fn check_types(&self, expression: &IdedExpr) -> Result<(), String> {
        // `true || nonsense` is true, so each side is tried alone.
        if let Expr::Call(call) = &expression.expr
            && [operators::LOGICAL_AND, operators::LOGICAL_OR].contains(&call.func_name.as_str())
        {
            return call.args.iter().try_for_each(|side| self.check_is_boolean(side));
        }
        if let Expr::Call(call) = &expression.expr
            && [operators::EQUALS, operators::NOT_EQUALS, operators::IN]
                .contains(&call.func_name.as_str())
            && let [left, right] = &call.args[..]
            && let (Ok(left), Ok(right)) = (self.0.resolve(left), self.0.resolve(right))
        {
            let others = match &right {
                Value::List(items) if call.func_name == operators::IN => {
                    items.iter().filter_map(kind).collect()
                }
                _ => Vec::from_iter(kind(&right)),
            };
            if let (Some(left), Some(right)) = (kind(&left), others.first())
                && !others.contains(&left)
            {
                return Err(format!("compares {left} with {right}, which are never equal"));
            }
        }
        self.0.resolve(expression).map(drop).or_else(report_mistake)
    }
}

fn kind(value: &Value) -> Option<&'static str> {
    match value {
        Value::Int(_) | Value::UInt(_) | Value::Float(_) => Some("a number"),
        Value::String(_) => Some("text"),
        Value::Bool(_) => Some("true or false"),
        Value::List(_) => Some("a list"),
        _ => None,
    }
}

/// Lets pass the errors that depend on the job, which say nothing about the expression.
fn report_mistake(error: ExecutionError) -> Result<(), String> {
    match &error {
        ExecutionError::UndeclaredReference(name) => Err(format!(
            "`{name}` is not known; a rule sees `job`, `now` and CEL's functions, and text needs quotes"
        )),
        ExecutionError::FunctionError { function, .. }
            if function == "matches" || function == "timezone" =>
        {
            Err(error.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
        }
        ExecutionError::NoSuchOverload(_)
        | ExecutionError::InvalidArgumentCount { .. }
        | ExecutionError::UnexpectedType { .. }
        | ExecutionError::ValuesNotComparable(..)
        | ExecutionError::UnsupportedBinaryOperator(..) => {
            Err(format!("the types do not fit: {error}"))
        }
        _ => Ok(()),
    }
}

/// What an expression mentions.
#[derive(Default)]
struct Survey<'a> {
    fields: BTreeSet<&'static str>,
    words: Vec<String>,
    /// The calls that can be tried by themselves, inner ones first.
    calls: Vec<&'a IdedExpr>,
    depth: usize,
}

impl<'a> Survey<'a> {
    fn visit(&mut self, expression: &'a IdedExpr, stands_alone: bool) -> Result<(), String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!(
                "nests more than {MAX_DEPTH} levels deep; split it into several rules"
            ));
        }
        let is_job =
            |expression: &IdedExpr| matches!(&expression.expr, Expr::Ident(name) if name == "job");
        match &expression.expr {
            Expr::Select(select) if is_job(&select.operand) => {
                _ = self.fields.insert(field(&select.field)?)
            }
            Expr::Select(select) => {
                self.words.push(select.field.clone());
                self.visit(&select.operand, stands_alone)?;
            }
            Expr::Ident(_) if is_job(expression) => self.fields.extend(FIELDS),
            Expr::Literal(LiteralValue::String(text)) => self.words.push(text.to_string()),
            Expr::Call(call) => {
                for part in call.target.as_deref().into_iter().chain(&call.args) {
                    self.visit(part, stands_alone)?;
                }
                self.calls.extend(stands_alone.then_some(expression));
            }
            Expr::Comprehension(each) => {
                self.visit(&each.iter_range, stands_alone)?;
                self.visit(&each.loop_step, false)?;
            }
            Expr::List(list) => {
                list.elements.iter().try_for_each(|item| self.visit(item, stands_alone))?
            }
            Expr::Map(map) => {
                for entry in &map.entries {
                    if let EntryExpr::MapEntry(entry) = &entry.expr {
                        self.visit(&entry.key, stands_alone)?;
                        self.visit(&entry.value, stands_alone)?;
                    }
                }
            }
            _ => {}
        }
        self.depth -= 1;
        Ok(())
    }
}

fn field(name: &str) -> Result<&'static str, String> {
    FIELDS.into_iter().find(|field| *field == name).ok_or_else(|| {
        let hint =
            match FIELDS.into_iter().find(|field| strsim::damerau_levenshtein(field, name) <= 2) {
                Some(near) => format!("did you mean `job.{near}`?"),
                None => format!("a job has {}", FIELDS.join(", ")),
            };
        format!("`job.{name}` does not exist; {hint}")
    })
}
