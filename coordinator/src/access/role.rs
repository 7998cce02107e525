/// What a member may do. Each role includes those before it; the numbers are GitLab's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Guest = 10,
    Reporter = 20,
    Developer = 30,
    Maintainer = 40,
    Owner = 50,
}

impl Role {
    pub fn from_level(level: i64) -> Option<Self> {
        [Self::Guest, Self::Reporter, Self::Developer, Self::Maintainer, Self::Owner]
            .into_iter()
            .find(|role| role.level() == level)
    }

    pub fn level(self) -> i64 {
        self as i64
    }
}

/// Who may look without being a member: nobody, every user, or everybody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Visibility {
    #[default]
    Private,
    Internal,
    Public,
}

impl Visibility {
    pub fn parse(text: &str) -> Option<Self> {
        [Self::Private, Self::Internal, Self::Public]
            .into_iter()
            .find(|visibility| visibility.as_str() == text)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::Internal => "internal",
            Self::Public => "public",
        }
    }

    pub fn admits(self, signed_in: bool) -> bool {
        self == Self::Public || (self == Self::Internal && signed_in)
    }
}
